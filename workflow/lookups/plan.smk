"""Where and how the workflow runs, and its plan: the checked settings, frozen for every job."""

import os
import sys
from pathlib import Path

import yaml

from paneldpd.errors import InputError
from paneldpd.pipeline import config_files, configuration
from paneldpd.pipeline.planning import Plan
from paneldpd.pipeline.upgrades import keep_earlier_results, keep_edited_results
from paneldpd.studies.design import studies_of

# In a module, `workflow.basedir` would be the importer's folder.
HERE = workflow.current_basedir.get_path_or_uri(secret_free=True)
ROOT = Path(HERE).parents[1]
ENVIRONMENT = ROOT / "envs" / "environment.yaml"
PRINTED = "the paper's printed values"

IN_MODULE = not workflow.modifier.is_main_snakefile()
IN_CONDA = any(method.name == "CONDA" for method in workflow.deployment_settings.deployment_method)
RESULTS = workflow.modifier.path_modifier.replace_prefix("results/")
PREFIX = RESULTS.removesuffix("results/")


def refuse_what_cannot_work():
    given = workflow.storage_settings
    if given.default_storage_provider:
        raise WorkflowError(
            f"paneldpd cannot use the storage plugin {given.default_storage_provider!r}, since its jobs share a cache "
            "on disk. Leave out --default-storage-provider, and copy the results afterwards."
        )
    shared = {usage.name for usage in given.shared_fs_usage}
    if not shared >= {"INPUT_OUTPUT", "SOURCES"}:
        raise WorkflowError("paneldpd needs a shared file system: --shared-fs-usage must have input-output and sources.")
    if not (ROOT / "scripts").is_dir():
        raise WorkflowError(f"paneldpd cannot run from {HERE}. Install it, and use paneldpd.cli.snakefile() as the module.")
    if not RESULTS.endswith("results/") or workflow.modifier.path_modifier.modifies_prefixes:
        raise WorkflowError("paneldpd cannot use a module's `replace_prefix`. Use `prefix`.")


def located(name):
    """A user's file: in the working folder or, failing that, where the command was given."""
    path = Path(name).expanduser()
    beside_command = Path(workflow.workdir_init, path)
    if not path.exists() and beside_command.exists():
        return beside_command
    return path


def checked_settings():
    schema = yaml.safe_load((ROOT / "workflow/schemas/config.schema.yaml").read_text(encoding="utf-8"))
    defaults = ROOT / "config.yaml"
    if IN_MODULE:  # The command line's settings are the importer's.
        settings = config_files.merged([defaults], config, [], schema)
    else:
        given = workflow.config_settings
        settings = config_files.merged([defaults, *map(Path, given.configfiles)], given.config, given.config_args or [], schema)
    if configuration.names_own_work(config) and not settings["data"] and "analyses" not in config:  # Here `config` has only what the user gave.
        settings["analyses"] = []
    settings = configuration.checked(settings, schema)

    for study in studies_of(settings).values():
        from paneldpd.studies.checks import check_study  # It loads the numerical libraries.

        paths = {name: located(name) for name in study.files}
        check_study(study, paths, data_keys=list(schema["$defs"]["study_data"]["properties"]))
    return settings


def new_plan():
    try:
        settings = checked_settings()
    except InputError as error:
        raise WorkflowError(str(error)) from None
    files = {PRINTED: ROOT / "data" / "paper_printed.csv"}
    for analysis in configuration.analyses(settings, ROOT / "data").values():
        for name in (analysis.data_files | analysis.rows_to_predict).values():
            files[name] = located(name)
    for study in studies_of(settings).values():
        files |= {name: located(name) for name in study.files}
    return Plan.made(settings, prefix=PREFIX, scripts=ROOT / "scripts", files=files, conda=ENVIRONMENT if IN_CONDA else None)


refuse_what_cannot_work()
if workflow.is_main_process:
    PLAN = new_plan()
else:
    PLAN = Plan.inherited(PREFIX) or new_plan()
config = PLAN.config

# Not in `onstart`, which Snakemake skips for a module.
if workflow.is_main_process and not workflow.output_settings.dryrun:
    notices = [keep_earlier_results(Path(PREFIX)), *keep_edited_results(Path(PREFIX))]
    for notice in filter(None, notices):
        print(notice, file=sys.stderr)
