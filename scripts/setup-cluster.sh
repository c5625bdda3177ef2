#!/usr/bin/env bash
# Install what `make test-cluster` needs. It runs as root.
set -euo pipefail

# The tests start daemons of their own, so apt must not: policy-rc.d is how Debian is told.
policy=/usr/sbin/policy-rc.d
if [[ ! -e $policy ]]; then
    trap 'rm -f $policy' EXIT
    printf '#!/bin/sh\nexit 101\n' >$policy
    chmod +x $policy
fi
had_slurm=$(command -v slurmd || true) had_munge=$(command -v munged || true)
scripts=$(dirname "$0")
"$scripts/apt.sh" slurm-wlm munge libpmix-dev openmpi-bin iproute2 mmdebstrap fakeroot git chromium

# Nor may they start at the next boot, unless they were here before.
if command -v systemctl >/dev/null; then
    [[ $had_slurm ]] || systemctl --quiet disable slurmd slurmctld || true
    [[ $had_munge ]] || systemctl --quiet disable munge || true
fi

# Debian has no Apptainer. The tests run it as an ordinary user, who may not be able to read the checkout.
if ! command -v apptainer >/dev/null; then
    "$scripts/conda.sh" /opt/dustmpi-apptainer "$scripts/../containers/environment.yml" ||
        echo "Without Apptainer, the container's tests will be skipped." >&2
fi
