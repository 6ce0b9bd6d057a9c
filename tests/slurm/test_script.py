import os
import subprocess

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from slurm_jobs import TEMPLATES

from hpc_hops.cli.slurm import EXPORT_ALL, FORGET_INHERITED, REQUEUE, Request, outside_allocation, quoted, script
from hpc_hops.errors import InputError

WORDS = st.text(st.characters(min_codepoint=1, exclude_categories=["Cs"])) | st.binary().map(
    lambda raw: os.fsdecode(raw.replace(b"\0", b""))
)


def directives(text):
    return [line.removeprefix("#SBATCH ") for line in text.split("\n") if line.startswith("#") and line[1] != "!"]


@settings(max_examples=40)
@given(st.lists(WORDS, min_size=1, max_size=8))
@example(["$(touch x)", "`id`", "a'b\"c", "\r\n#SBATCH --exclusive", "\\", "~", "*", "\x01f", "!!"])
def test_bash_gets_back_every_word(words):
    line = "printf '%s\\0' " + " ".join(map(quoted, words))
    assert line.isprintable()
    assert subprocess.check_output(["bash", "-c", line]).split(b"\0")[:-1] == list(map(os.fsencode, words))


@given(WORDS)
@example("x\n#SBATCH --account=other")
def test_no_name_adds_or_bends_a_directive(name):
    found = directives(script(Request(name, ("hpc-hops", name), modules=(name,))))
    assert [line.split("=")[0] for line in found] == ["--job-name", "--output", "--open-mode", "--signal"]
    assert not set(found[0] + found[1].removesuffix("-%j.out")) & set(" \"'\\%/#")


@pytest.mark.parametrize("option", ["--account=a\nrm x", '--comment=a"b', "--a b", "--", "--qos="])
def test_an_option_that_would_break_its_line_is_refused(option):
    with pytest.raises(InputError, match="#SBATCH line"):
        script(Request("job", ("true",), (option,)))


@pytest.mark.parametrize(("limit", "warned"), [("2", False), ("9:59", False), ("10", True), ("1-0", True), ("0", True)])
def test_a_short_job_is_not_warned_as_soon_as_it_starts(limit, warned):
    assert ("--signal=USR1@120" in directives(script(Request("job", ("true",), (f"--time={limit}",))))) == warned


@pytest.mark.parametrize("template", sorted(TEMPLATES.iterdir()), ids=lambda path: path.name)
def test_the_templates_keep_in_step_with_submit(template):
    text = template.read_text()
    assert FORGET_INHERITED in text and "#SBATCH --open-mode=append" in text and "--cpus-per-task" not in text
    assert f"\n{EXPORT_ALL}\n" in text
    assert "requeue" not in template.name or all(line in text for line in REQUEUE)


def test_a_submitted_job_inherits_the_users_settings_but_no_allocation():
    settings = {"PATH": "/bin", "SLURM_CONF": "a", "SBATCH_QOS": "b", "PMIX_MCA_gds": "hash", "SLURM_MPI_TYPE": "pmix"}
    own = dict.fromkeys(["SLURM_MEM_PER_NODE", "SLURM_CPU_BIND_LIST", "SLURM_RESTART_COUNT", "PMIX_RANK"], "1")
    assert outside_allocation(settings | own | {"SLURM_JOB_ID": "7"}) == settings
    assert outside_allocation(settings | {"SLURM_HINT": "nomultithread"}) == settings | {"SLURM_HINT": "nomultithread"}
