import shutil
from pathlib import Path

from tests.evaluation.folders import folder_of
from tests.support import ROOT


def test_a_changed_config_or_checkpoint_gets_its_own_folder(cli):
    weights = Path("w.safetensors")
    weights.write_bytes((ROOT / "unfolded_jpnce/pretrained/default.safetensors").read_bytes())
    changes = ([], ["--seed=1"], ["--channel.num_paths=2"], ["--frame.c2=0"], ["--checkpoint", weights])
    folders = [folder_of(*change) for change in changes]
    weights.write_bytes(weights.read_bytes()[:-4] + bytes(4))
    assert len({*folders, folder_of(*changes[-1])}) == 6
    assert folder_of("--config", ROOT / "configs/default.yaml") == folders[0]


def test_any_file_of_the_package_counts_wherever_it_is(cli, monkeypatch):
    package = shutil.copytree(ROOT / "unfolded_jpnce", Path("unfolded_jpnce"))
    monkeypatch.setattr("unfolded_jpnce.evaluation.provenance._PACKAGE", package)
    folders = [folder_of("--estimators=bound")]
    (package / "new_model").mkdir()
    for name in ("new_model/fit.py", "evaluation/sweep.py", "new_model/weights.safetensors"):
        with (package / name).open("a") as file:
            file.write("# changed\n")
        folders.append(folder_of("--estimators=bound"))
    (package / "new_model/fit.pyc").write_text("compiled")
    assert len(set(folders)) == 4
    assert folder_of("--estimators=bound") == folders[-1]


def test_a_users_steps_bases_and_channel_count(plug_in):
    sources = {
        "step": "import unfolded_jpnce as uj\nclass Step(uj.PosteriorUpdate): pass\n",
        "base": "import unfolded_jpnce as uj\nclass Base(uj.LayerStack): pass\n",
        "fading": "import unfolded_jpnce as uj\nclass Fading(uj.JakesChannel): pass\n",
        "net": "import base, step\nclass Net(base.Base):\n"
        "    def __init__(self): super().__init__(layers=[step.Step()])\n",
    }
    for name, source in sources.items():
        plug_in(name, source)
    flags = ("--estimators=net.Net", "--channel=fading.Fading")
    folders = {folder_of(*flags)}
    for name, source in sources.items():
        plug_in(name, f"{source}# changed\n")
        folders.add(folder_of(*flags))
    assert len(folders) == 5
