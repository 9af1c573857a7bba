"""The paths, inputs and settings that the NHANES rules look up."""

NHANES_CHECKSUMS = yaml.safe_load((ROOT / "data" / "nhanes_checksums.yaml").read_text())
NHANES_ADVICE = (
    f"Put {', '.join(f'{name}.xpt' for name in NHANES_CHECKSUMS)} from {config['nhanes_url']}/ "
    "into one folder, and run again with --config nhanes_dir=FOLDER."
)


def nhanes_files(wildcards):
    if not config["nhanes_dir"]:
        return {name: f"results/cache/nhanes/{name}.xpt" for name in NHANES_CHECKSUMS}
    present = {path.name.lower(): str(path) for path in located(config["nhanes_dir"]).glob("*")}
    if missing := [f"{name}.xpt" for name in NHANES_CHECKSUMS if f"{name}.xpt".lower() not in present]:
        logger.error(f"{config['nhanes_dir']} does not hold {', '.join(missing)}. {NHANES_ADVICE}")
        sys.exit(1)
    return {name: local(present[f"{name}.xpt".lower()]) for name in NHANES_CHECKSUMS}


def nhanes_address(wildcards):
    return f"{config['nhanes_url'].rstrip('/')}/{wildcards.name}.xpt"
