#!/usr/bin/env bash
# scripts/conda.sh FOLDER FILE: make FOLDER the conda environment that FILE describes, unless it is that already.
set -euo pipefail
folder=$1 wanted=$(<"$2")
[[ $(cat "$folder/environment.yml" 2>/dev/null) == "$wanted" ]] && exit 0

# The variables find a tool that its shell hook has made a function.
for tool in micromamba "${MAMBA_EXE:-}" mamba conda "${CONDA_EXE:-}" ""; do
    command -v "$tool" >/dev/null && break
done
if [[ -z $tool ]]; then
    echo 'This needs micromamba (or conda). Get it with no root: bash <(curl -L micro.mamba.pm/install.sh)' >&2
    exit 1
fi

echo "Installing from conda-forge in $folder"
# Unlike `env create`, this keeps a site's own channels out, in all three tools.
mapfile -t packages < <(sed -n '/^dependencies:/,$ s/^ *- //p' <<<"$wanted")
rm -rf "$folder"
if ! output=$("$tool" create --yes --prefix "$folder" --override-channels --channel conda-forge \
    "${packages[@]}" 2>&1); then
    tail -n 30 <<<"$output" >&2
    exit 1
fi
echo "$wanted" >"$folder/environment.yml"
