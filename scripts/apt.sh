#!/usr/bin/env bash
# Install those of the named Debian packages that are missing, through sudo if need be.
# After --possible, only say by the exit status whether this user could.
set -euo pipefail
only_asking=
[[ $1 == --possible ]] && only_asking=1 && shift

missing=()
for package; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] || missing+=("$package")
done
((${#missing[@]})) || exit 0

may_install() {
    command -v apt-get >/dev/null || return
    ((EUID == 0)) && return
    # A cluster has sudo too, but not for its users.
    command -v sudo >/dev/null && { [[ " $(id -nG) " =~ \ (sudo|admin|wheel)\  ]] || sudo -n true 2>/dev/null; }
}
if ! may_install; then
    [[ $only_asking ]] || echo "Some packages are missing. Have root run: apt-get install ${missing[*]}" >&2
    exit 1
fi
[[ $only_asking ]] && exit 0

as_root=(env DEBIAN_FRONTEND=noninteractive)
((EUID == 0)) || as_root=(sudo "${as_root[@]}")
echo "Installing from apt: ${missing[*]}"
"${as_root[@]}" apt-get -qq update || echo "Some package lists could not be updated; trying those there are." >&2
if ! output=$("${as_root[@]}" apt-get -qq -o DPkg::Lock::Timeout=300 -o Acquire::Retries=3 \
    install --no-install-recommends "${missing[@]}" 2>&1); then
    tail -n 30 <<<"$output" >&2
    exit 1
fi
