#!/usr/bin/env bash
# Run COMMAND on a Dask cluster that lives inside one Slurm job: a worker per task, over TLS.
#
#   sbatch [SBATCH OPTIONS] job.sbatch COMMAND...
#
# Submit from a folder that all nodes share, with the Python environment active. Shortly before the time
# limit COMMAND gets SIGTERM and the job queues itself again, as it does when COMMAND ends with status 1
# (an outage, or a lost cluster). So COMMAND must be safe to repeat.
#
#   NETWORK_INTERFACE  such as ib0. Default: the address of each node's host name.
#   MAX_RESTARTS       how often the job may queue itself again. Default: 20.
#   MAX_RETRIES        how many of these restarts may follow status 1. Default: 3.
#
#SBATCH --job-name=dist-escape
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@180
#SBATCH --open-mode=append
#SBATCH --output=dist-escape-%j.out
#SBATCH --error=dist-escape-%j.log
set -euo pipefail

if (($# == 0)); then
  echo "usage: sbatch [SBATCH OPTIONS] job.sbatch COMMAND..." >&2
  exit 2
fi
restarts=${SLURM_RESTART_COUNT:-0}
threads=${SLURM_CPUS_PER_TASK:-1}
private=$PWD/.dist-escape-$SLURM_JOB_ID
failures=$private.failures # a line for each, since nothing else outlives a restart
driver=
out_of_time=

say() { echo "$(date '+%F %T') job $SLURM_JOB_ID: $*" >&2; }

# The driver cannot be signalled before it exists, so `run_driver` also looks at the flag.
stop_driver() {
  out_of_time=yes
  if [[ $driver ]]; then kill -TERM "$driver" 2>/dev/null || true; fi
}

# Without TLS, any user of the cluster could run code on these workers in your name.
# Slurm runs a copy of this file from a folder of its own, so it cannot call make-tls.sh beside it.
use_tls() {
  (umask 077 && openssl ecparam -name prime256v1 -genkey -noout -out "$private/tls.key")
  openssl req -x509 -new -key "$private/tls.key" -subj /CN=dist-escape -days 365 -out "$private/tls.crt"
  export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
  export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$private/tls.crt
  for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$private/tls.crt"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$private/tls.key"
  done
}

# TLS does not cover the HTTP ports, so they stay on loopback.
listening=(--protocol tls --no-dashboard --dashboard-address 127.0.0.1:0)
if [[ ${NETWORK_INTERFACE:-} ]]; then listening+=(--interface "$NETWORK_INTERFACE"); fi

start_scheduler() {
  local host=()
  [[ ${NETWORK_INTERFACE:-} ]] || host=(--host "$(hostname)")
  dask scheduler "${listening[@]}" "${host[@]}" --port 0 --scheduler-file "$private/scheduler.json" >&2 &
  local scheduler=$! deadline=$((SECONDS + 600))
  until DASK_SCHEDULER_ADDRESS=$(grep -so 'tls://[^"]*"' "$private/scheduler.json" | tr -d '"'); do
    if ! kill -0 "$scheduler" 2>/dev/null || ((SECONDS > deadline)); then
      say "the scheduler did not start"
      exit 1
    fi
    sleep 0.2
  done
  export DASK_SCHEDULER_ADDRESS
}

start_workers() {
  local megabytes
  if [[ ${SLURM_MEM_PER_CPU:-} ]]; then
    megabytes=$((SLURM_MEM_PER_CPU * threads))
  else
    say "ask for memory with --mem-per-cpu, which tells each worker its share"
    exit 2
  fi
  # A tenth is left for the scheduler and the driver. One lost worker or node must not end the others.
  srun --cpus-per-task="$threads" --kill-on-bad-exit=0 --wait=0 --no-kill \
    dask worker "$DASK_SCHEDULER_ADDRESS" "${listening[@]}" --nworkers 1 --nthreads "$threads" \
    --memory-limit "$((megabytes * 9 / 10))MiB" --death-timeout 600 >&2 &
  export DIST_ESCAPE_WAIT_FOR_WORKERS=$SLURM_NTASKS
}

run_driver() {
  "$@" &
  driver=$!
  if [[ $out_of_time ]]; then stop_driver; fi
  # A trap ends `wait` early. The last `wait` gives the status of the driver itself.
  while kill -0 "$driver" 2>/dev/null; do wait "$driver" || true; done
  wait "$driver"
}

# When Slurm itself ends the job, the workers go at the same moment, so the driver cannot save any more.
# shellcheck disable=SC2317  # the trap calls it
clean_up() {
  if [[ $driver ]]; then kill -KILL "$driver" 2>/dev/null || true; fi
  jobs -pr | xargs -r kill 2>/dev/null || true
  rm -rf "$private"
}

trap clean_up EXIT
trap stop_driver USR1
rm -rf "$private"
mkdir -m 700 "$private"
export DASK_LOGGING__DISTRIBUTED=${DASK_LOGGING__DISTRIBUTED:-warning}
export DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT=${DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT:-10m}

say "starting $SLURM_NTASKS worker(s), after $restarts restart(s)"
# Once, and not in every worker. If it fails, they compile for themselves.
dist-escape compile >&2 || true
use_tls
start_scheduler
start_workers
status=0
run_driver "$@" || status=$?
driver=

reason=
if [[ $out_of_time ]] && ((status == 143)); then
  reason="out of time"
elif ((status == 1)); then
  date >>"$failures"
  if (($(wc -l <"$failures") <= ${MAX_RETRIES:-3})); then reason="the command failed"; fi
fi
if [[ $reason ]] && ((restarts < ${MAX_RESTARTS:-20})); then
  say "$reason, queueing again"
  scontrol requeue "$SLURM_JOB_ID"
else
  if [[ $reason ]] || ((status == 1)); then say "${reason:-the command failed}, with no restart left. Submit it again to resume."; fi
  rm -f "$failures"
fi
exit "$status"
