"""`fingerprint`, the one line that our rules have beyond an ordinary rule's. docs/architecture.md shows its use.

This file reads Snakemake's rule objects and its sets of forced jobs, which are not public. That is why pyproject.toml
bounds Snakemake's version.
"""

import inspect
import shlex

MESSAGE = "{rule}: {output[0]}"

# `script:` does not quote the interpreter's path. One that needs quoting is found through PATH instead.
if shlex.quote(sys.executable) != sys.executable:
    os.environ.update(PATH=os.pathsep.join([os.path.dirname(sys.executable), *os.get_exec_path()]))
    sys.executable = os.path.basename(sys.executable)


def fingerprint(name, outside=None):
    """An input that makes the rule `name` rerun whenever its last result no longer holds, and only then.

    `outside` is a function of the wildcards that names files which no rule makes.
    """
    asking = []

    def recipe_file(wildcards):
        if asking:  # It is one of the inputs that it asks for.
            return []
        definition = workflow.get_rule(getattr(rules, name).rule.name)
        asking.append(name)
        try:
            inputs = definition.expand_input(dict(wildcards.items()))[0]
        finally:
            asking.clear()
        recipe = PLAN.recipe(
            name,
            wildcards=dict(wildcards.items()),
            script=Path(str(definition.script)).stem,
            inputs=list(map(str, inputs)),
            params=param_values(definition, wildcards),
            files=outside(wildcards) if outside else {},
        )
        if workflow.is_main_process and not is_due(recipe, definition, wildcards):
            return ancient(str(recipe.path))
        return str(recipe.path)

    return recipe_file


def param_values(definition, wildcards):
    """A function that takes more than the wildcards is left out, as Snakemake leaves it out of its own triggers."""
    values = []
    for value in definition.params:
        if not callable(value):
            values.append(value)
        elif not {"input", "output", "threads", "resources"} & set(inspect.signature(value).parameters):
            values.append(value(wildcards))
    return values


def is_due(recipe, definition, wildcards):
    """Write the recipe, and extend Snakemake's flags to what it does not know of: receipts and cached tables."""
    outputs = definition.expand_output(dict(wildcards.items()))[0]
    is_forced = definition in workflow.dag.forcerules or not workflow.dag.forcefiles.isdisjoint(outputs)
    is_quiet = any(level.name in ("ALL", "PROGRESS") for level in workflow.output_settings.quiet or ())
    recipe.write(rule=definition.name, forced=is_forced, quiet=is_quiet)

    is_dry = workflow.output_settings.dryrun
    if "--delete-all-output" in sys.argv:
        for path in recipe.undeclared_files(outputs):
            logger.info(f"{'Would delete' if is_dry else 'Deleting'} {path}")
            if not is_dry:
                path.unlink()
    if recipe.is_up_to_date():
        return False
    if workflow.touch:
        recipe.accept_results()
    return True
