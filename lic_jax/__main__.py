from lic_jax.cli.main import main

main()
