import pytest

from wcrr.errors import WcrrError
from wcrr.training.recipe import load_recipe

TEXT = "data: Köpfe\ncredits: [Zoë]\nphases:\n  - {task: denoising, steps: 3}\n"


@pytest.mark.parametrize(
    "raw",
    [
        *(TEXT.encode(codec) for codec in ("utf-8-sig", "utf-16", "cp1252")),
        *(TEXT.replace("\n", end).encode() for end in ("\r\n", "\r")),
        TEXT.replace(" ", "\N{NO-BREAK SPACE}").encode(),
        TEXT.replace("data", "Data").replace("task: denoising", "TASK: Denoising").encode(),
    ],
)
def test_a_recipe_as_other_editors_save_it(raw, tmp_path):
    (tmp_path / "recipe.yaml").write_bytes(raw)
    recipe = load_recipe(tmp_path / "recipe.yaml")
    assert (recipe.data, recipe.credits, recipe.phases[0].task) == (tmp_path / "Köpfe", ("Zoë",), "denoising")


def test_a_repeated_key_is_refused(tmp_path):
    (tmp_path / "recipe.yaml").write_bytes((TEXT + "Data: other\n").encode())
    with pytest.raises(WcrrError, match="line 5 repeats the key 'data'"):
        load_recipe(tmp_path / "recipe.yaml")
