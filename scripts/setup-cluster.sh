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
"$(dirname "$0")/apt.sh" slurm-wlm munge libpmix-dev iproute2 mmdebstrap charliecloud-runtime git \
    squashfuse squashfs-tools chromium

# Nor may they start at the next boot, unless they were here before.
if command -v systemctl >/dev/null; then
    [[ $had_slurm ]] || systemctl --quiet disable slurmd slurmctld || true
    [[ $had_munge ]] || systemctl --quiet disable munge || true
fi
