#!/usr/bin/env bash
# Run liberi.eri through a real Slurm that lives only as long as this script.
#
#     sudo workflows/slurm.sh [PYTHON] [NODES]
#
# It needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2. Slurm, its key and the
# AiiDA profile are in a temporary folder, and in namespaces of their own whose only network is loopback.
# NODES=2 starts two node daemons on this machine, so that the job spans nodes and its workers talk TLS.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
python=$(command -v "${1:-$here/../.venv/bin/python}")
nodes=${2:-1}

if [ -z "${LIBERI_SLURM:-}" ]; then
    LIBERI_SLURM=$(mktemp -d)
    export LIBERI_SLURM
    trap 'rm -rf "$LIBERI_SLURM"' EXIT
    # When the first process of a PID namespace ends, the daemons end with it.
    unshare --net --uts --pid --fork --kill-child --mount-proc bash "$0" "$python" "$nodes"
    exit
fi

folder=$LIBERI_SLURM
export SLURM_CONF=$folder/slurm.conf AIIDA_PATH=$folder USER=root
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # without a second address, getaddrinfo finds no IPv4 at all

mkdir "$folder/state"
chmod 755 "$folder"
(umask 077 && head -c 1024 /dev/urandom > "$folder/munge.key")
munged --force --key-file="$folder/munge.key" --socket="$folder/munge" --pid-file="$folder/munge.pid" \
    --log-file="$folder/munge.log" --seed-file="$folder/munge.seed"

cat > "$SLURM_CONF" <<END
ClusterName=liberi
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$folder/munge
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
MpiDefault=none
MailProg=/bin/true
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool-%n
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd-%n.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd-%n.log
PartitionName=main Nodes=ALL Default=YES
END
for n in $(seq "$nodes"); do
    echo "NodeName=node$n NodeHostname=localhost NodeAddr=127.0.0.1 Port=$((17000 + n)) CPUs=2" >> "$SLURM_CONF"
done
slurmctld
for n in $(seq "$nodes"); do slurmd -N "node$n"; done

for _ in $(seq 150); do
    if [ "$(sinfo --noheader --states=idle --responding --format=%D)" = "$nodes" ]; then
        "$python" "$here/on_slurm.py" "$nodes"
        exit
    fi
    sleep 0.2
done
tail -n 20 "$folder"/*.log >&2
echo "Slurm did not come up" >&2
exit 1
