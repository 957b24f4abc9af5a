import json
from dataclasses import replace

import pytest

from hpcrom.rom.file import read_eigenmodes, read_layouts, read_model, read_modes, write_model


@pytest.fixture(scope="session")
def altered(tmp_path_factory):
    """altered(run, change, layout) is a new folder whose model file went through these."""

    def folder(run, change=lambda data: data, layout=lambda layout: layout):
        source, target = run / "model.h5", tmp_path_factory.mktemp("altered")
        data = read_model(source)
        layouts = [layout(part) for part in read_layouts(source, data.identity)]

        def modes(k):
            return *read_modes(source, data.identity, k), read_eigenmodes(source, data.identity, k)

        write_model(target / "model.h5", change(data), layouts, modes)
        return target

    return folder


@pytest.fixture(scope="session")
def odd_names():
    return {
        "logistic": "<script>document.title='run'</script> $\\nonsense$",
        "zero": "_hidden/../$x^$",
        "positive": '"><img src=x> &amp; 流',
        "negative": "_HIDDEN/../$X^$",
        "centre": "$\\frac$ <b>",
    }


@pytest.fixture(scope="session")
def oddly_named(logistic, altered, odd_names):
    """The logistic run, under names that HTML, Matplotlib and file systems would each misread."""

    def renamed(item):
        return replace(item, name=odd_names.get(item.name, item.name))

    def change(data):
        return replace(
            renamed(data),
            branches=[*map(renamed, data.branches)],
            outputs=[*map(renamed, data.outputs)],
            bifurcations=[replace(b, branch=odd_names[b.branch]) for b in data.bifurcations],
        )

    folder, text = altered(logistic, change), (logistic / "summary.json").read_text()
    for plain, odd in odd_names.items():
        text = text.replace(json.dumps(plain), json.dumps(odd))
    summary = json.loads(text) | {"warnings": [f"no snapshot on {odd_names['positive']}"]}
    (folder / "summary.json").write_text(json.dumps(summary))
    return folder
