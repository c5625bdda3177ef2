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
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
echo "$wanted" >"$scratch/environment.yml"
rm -rf "$folder"
if ! "$tool" env create --yes --prefix "$folder" --file "$scratch/environment.yml" >"$scratch/log" 2>&1; then
    tail -n 30 "$scratch/log" >&2
    exit 1
fi
cp "$scratch/environment.yml" "$folder"
