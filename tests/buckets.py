"""An object store in memory, which the tests put behind gs://."""

import io

import fsspec


class _Upload(io.BytesIO):
    def __init__(self, objects, name):
        super().__init__()
        self.objects, self.name = objects, name

    def close(self):
        if not self.closed:
            self.objects[self.name] = self.getvalue()
        super().close()


class InMemory(fsspec.AbstractFileSystem):
    """Like a bucket, it has no folders, no appending and no renaming."""

    protocol = ("gs", "gcs")
    objects = None  # The fixture `bucket` puts a dict here.

    def ls(self, path, detail=True, **_):
        path, entries = self._strip_protocol(path), {}
        for name, data in list((self.objects or {}).items()):
            if name == path or name.startswith(f"{path}/"):
                child = "/".join(name.split("/")[: path.count("/") + 2])
                kind = "file" if child == name else "directory"
                entries[child] = {"name": child, "type": kind, "size": len(data)}
        if not entries:
            raise FileNotFoundError(path)
        return list(entries.values() if detail else entries)

    def _open(self, path, mode="rb", **_):
        if mode == "wb":
            return _Upload(self.objects, path)
        assert mode == "rb"
        if path not in self.objects:
            raise FileNotFoundError(path)
        return io.BytesIO(self.objects[path])

    def rm_file(self, path):
        if self.objects.pop(self._strip_protocol(path), None) is None:
            raise FileNotFoundError(path)
