"""How a job is told what to do."""

import json

from paneldpd.pipeline.fingerprints import PACKAGE

MESSAGE = "{rule}: {output[0]}"

# Paths reach a job through its environment, so that a move reruns nothing, and a space in one does no harm.
os.environ.update(
    PANELDPD_PYTHON="python" if IN_CONDA else sys.executable,
    PANELDPD_START=str(PACKAGE / "pipeline" / "start.py"),
    PANELDPD_SCRIPTS=str(ROOT / "scripts"),
)


def recipe(script, outside=None, **params):
    """The input that names a job's script, and holds its settings: each a value or a function of the wildcards.

    `outside` is a function of the wildcards that names files which no rule makes.
    """

    def path(wildcards):
        values = {key: value(wildcards) if callable(value) else value for key, value in params.items()}
        files = outside(wildcards) if outside else {}
        return PLAN.recipe(script, dict(wildcards.items()), values, files, decide=workflow.is_main_process)

    return path


def fingerprint(rule, outside=None):
    """The recipe of a rule that has its own `params`, and a script of its name."""

    def path(wildcards):
        params = {key: value for key, value in getattr(rules, rule).params.items() if key != "files"}
        return recipe(rule, outside, **params)(wildcards)

    return path


def run_script(name):
    """In place of `script:`, which neither quotes the interpreter's path nor finds the package from a conda job.

    The shell's own printf takes any number of files, and an argument would not.
    """
    return f'printf %s {{params.files:q}} | "$PANELDPD_PYTHON" -P "$PANELDPD_START" "$PANELDPD_SCRIPTS"/{name} {{log:q}}'


def script_name(wildcards, input):
    """A recipe lies under a folder that is named after its script."""
    return f"{Path(input.recipe).parents[1].name}.py"


def named_files(wildcards, input, output):
    return json.dumps({"input": dict(input.items()), "output": dict(output.items())})
