from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
import yaml

from wcrr.cli.main import main
from wcrr.priors.wcrr.weights_file import DEFAULT_WEIGHTS, PLAIN_WEIGHTS, load_weights
from wcrr.resources import shipped_folder
from wcrr.simulation.phantom import head_phantom
from wcrr.training.recipe import find_recipe, load_recipe
from wcrr.training.trainer import Trainer
from wcrr.training.volumes import load_volumes

RECIPE = """
data: heads
widths: [2, 4]
sigma_range: [0.05, 0.15]
validate_every: 15
validation_patches: 2
credits: [a phantom]
phases:
  - {task: score-matching, steps: 30, patch: 12, learning_rate: 1e-1}
  - {task: denoising, steps: 5, patch: 12, iterations: 4, loss: mse, hessian_penalty: 1e-6}
  - {task: reconstruction, steps: 2, patch: 12, iterations: 4}
"""


@pytest.fixture
def recipe(tmp_path):
    heads = tmp_path / "heads"
    heads.mkdir()
    head = head_phantom((25, 27, 29), torch.Generator().manual_seed(0)).numpy()
    np.save(heads / "complex.npy", head * 1e-5j)
    for name, values in [("plain", head), ("gre_mag", head), ("gre_phase", 4096 * np.indices(head.shape)[0] / 24)]:
        nibabel.save(nibabel.Nifti1Image(values.astype(np.float32), np.diag([1, 1, 1.2, 1])), heads / f"{name}.nii.gz")
    (tmp_path / "recipe.yaml").write_text(RECIPE)
    return tmp_path / "recipe.yaml"


def train(recipe, folder):
    return main(["train", str(recipe), "-o", str(folder), "--device", "cpu"])


def test_a_run_learns_and_resumes_to_the_same_weights(recipe, tmp_path):
    assert train(recipe, tmp_path / "whole") == 0
    card = yaml.safe_load((tmp_path / "whole/weights.yaml").read_text())
    assert (card["finished"], card["credits"], len(card["data"])) == (True, ["a phantom"], 3)
    assert (tmp_path / "whole/validation.png").stat().st_size > 1000

    (tmp_path / "broken").mkdir()
    run = Trainer(load_recipe(recipe), tmp_path / "broken/checkpoint.safetensors", torch.device("cpu")).run()
    next(run)
    run.close()
    assert train(recipe, tmp_path / "broken") == 0
    whole, resumed = (vars(load_weights(tmp_path / name / "weights.safetensors")) for name in ("whole", "broken"))
    torch.testing.assert_close(resumed, whole)
    curve = Trainer(load_recipe(recipe), tmp_path / "whole/checkpoint.safetensors", torch.device("cpu")).position.curve
    recipe.write_text(RECIPE.replace("1e-1", "1e-9"))
    untrained = next(Trainer(load_recipe(recipe), tmp_path / "idle.safetensors", torch.device("cpu")).run()).curve[0]
    assert curve[1]["psnr"] > untrained["psnr"] + 0.1


def test_fine_tuning_begins_at_the_given_weights_and_keeps_its_recipe(recipe, tmp_path, capsys):
    phases = "phases: [{task: reconstruction, steps: 1, patch: 12, iterations: 2, learning_rate: 1e-4}]"
    recipe.write_text(f"data: heads\nvalidation_patches: 1\nstart: {DEFAULT_WEIGHTS}\n{phases}")
    assert train(recipe, tmp_path / "run") == 0
    image = 0.02 * torch.randn(7, 9, 11, dtype=torch.complex64)
    before, after = (load_weights(path) for path in (DEFAULT_WEIGHTS, tmp_path / "run/weights.safetensors"))
    assert float(after.at(0.01).value(image)) == pytest.approx(float(before.at(0.01).value(image)), rel=0.02)

    recipe.write_text(recipe.read_text() + "\nseed: 1")
    assert train(recipe, tmp_path / "run") == 1
    assert "other seed" in capsys.readouterr().err


def test_magnitude_and_phase_make_one_complex_volume(recipe):
    volumes = {volume.name: volume for volume in load_volumes(recipe.parent / "heads")}
    assert {name: volume.image.is_complex() for name, volume in volumes.items()} == {
        "complex.npy": True,
        "gre_mag.nii.gz": True,
        "plain.nii.gz": False,
    }
    assert float(volumes["gre_mag.nii.gz"].image[6, 13, 14].angle()) == pytest.approx(np.pi / 2, abs=1e-4)
    torch.testing.assert_close(volumes["complex.npy"].image.abs(), volumes["plain.nii.gz"].image)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("widths", "widhts", "Did you mean 'widths'"),
        ("[2, 4]", "[2, 5]", "even number"),
        ("steps: 30", "steps: many", "phases[0].steps is 'many'"),
        ("task: denoising", "task: blur", "one of score-matching"),
        ("data: heads", "data: nowhere", "--data"),
        ("data: heads", "", "lacks the key 'data'"),
        ("[a phantom]", "[a phantom", "not valid YAML"),
    ],
)
def test_a_bad_recipe_gets_one_message(recipe, tmp_path, capsys, old, new, message):
    recipe.write_text(RECIPE.replace(old, new))
    assert train(recipe, tmp_path / "run") == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_the_recipes_of_the_project_are_valid():
    recipes = {path.stem: load_recipe(path) for path in shipped_folder("recipes").glob("*.yaml")}
    assert recipes["fine-tune"].start.samefile(DEFAULT_WEIGHTS)
    assert list(recipes["plain"].widths) == load_weights(recipes["default"].start).widths
    default = recipes["default"]
    assert [*default.hidden_widths, len(default.kept_filters)] == load_weights(DEFAULT_WEIGHTS).widths
    assert recipes["paper"].phases[-1].hessian_penalty == 1e-6


@pytest.mark.parametrize("name", ["fine-tune", "fine-tune.yaml", "recipes/fine-tune.yaml"])
def test_a_shipped_recipe_is_found_by_name_from_any_folder(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    assert load_recipe(find_recipe(Path(name))).start.samefile(DEFAULT_WEIGHTS)
    Path("recipes").mkdir()
    Path(name).write_text(RECIPE)
    assert load_recipe(find_recipe(Path(name))).start is None


@pytest.mark.parametrize(
    ("name", "message"),
    [("finetune", "Did you mean 'fine-tune'"), ("fine-tune", "--data"), ("my/paper", "Cannot read")],
)
def test_a_name_that_cannot_be_trained_gets_its_remedy(tmp_path, monkeypatch, capsys, name, message):
    monkeypatch.chdir(tmp_path)
    assert train(name, tmp_path / "run") == 1 and message in capsys.readouterr().err


ADAPTING = f"""
data: heads
start: {PLAIN_WEIGHTS}
kept_filters: [4, 14]
hidden_widths: [2, 4]
adaptation_width: 4
left_out: [plain.nii.gz]
anisotropic_share: 0.5
smoothed_share: 0.5
largest_beta: 5
validation_patches: 1
phases: [{{task: reconstruction, steps: 3, patch: 12, iterations: 2, spot_weight: 1}}]
"""


def test_plain_weights_are_pruned_and_narrowed_and_learn_an_adaptation(recipe, tmp_path):
    recipe.write_text(ADAPTING)
    assert train(recipe, tmp_path / "run") == 0
    weights = load_weights(tmp_path / "run/weights.safetensors")
    card = yaml.safe_load((tmp_path / "run/weights.yaml").read_text())
    assert weights.widths == [2, 4, 2] and weights.adaptation.layers[-1].any()
    assert weights.at(0.012).beta.max() < 5.1
    assert (card["weights_format_version"], card["data"]) == (2, ["complex.npy", "gre_mag.nii.gz"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[4, 14]", "[4, 16]", "from 0 to 15"),
        ("[plain.nii.gz]", "[plan.nii.gz]", "plain.nii.gz"),
        ("[plain.nii.gz]", "[plain.nii.gz, complex.npy, gre_mag.nii.gz]", "every volume"),
        ("largest_beta: 5", "largest_beta: 0.5", "1 or more"),
        ("[2, 4]", "[2, 3]", "even number"),
    ],
)
def test_a_bad_recipe_for_an_adaptation_gets_one_message(recipe, tmp_path, capsys, old, new, message):
    recipe.write_text(ADAPTING.replace(old, new))
    assert train(recipe, tmp_path / "run") == 1
    assert message in capsys.readouterr().err


def test_a_run_that_began_with_the_default_weights_of_the_first_release_goes_on_with_them(recipe, tmp_path):
    text = (
        "data: heads\nvalidation_patches: 1\nphases: [{task: denoising, steps: 1, patch: 12, iterations: 2}]\nstart: "
    )
    recipe.write_text(f"{text}{PLAIN_WEIGHTS}")
    assert train(recipe, tmp_path / "run") == 0
    before = vars(load_weights(tmp_path / "run/weights.safetensors"))
    recipe.write_text(f"{text}{DEFAULT_WEIGHTS}")
    assert train(recipe, tmp_path / "run") == 0
    torch.testing.assert_close(vars(load_weights(tmp_path / "run/weights.safetensors")), before)
