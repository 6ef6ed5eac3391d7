#!/usr/bin/env bash
# Run COMMAND again when it ends with status 1, as dist-escape does after an outage or a lost cluster.
# For launchers that do not do so themselves. COMMAND must be safe to repeat.
#
#   retry.sh COMMAND...
#
#   MAX_RETRIES  Default: 3.
#   RETRY_PAUSE  seconds before each new attempt. Default: 60.
set -uo pipefail

if (($# == 0)); then
  echo "usage: retry.sh COMMAND..." >&2
  exit 2
fi
stopped=

# In the background, because bash holds a trap back until a foreground command ends.
run() {
  "$@" &
  local child=$!
  trap 'stopped=yes; kill -TERM $child 2>/dev/null' INT TERM
  while kill -0 "$child" 2>/dev/null; do wait "$child"; done
  wait "$child"
}

for ((left = ${MAX_RETRIES:-3}; ; left--)); do
  run "$@"
  status=$?
  if ((status != 1 || left <= 0)) || [[ $stopped ]]; then exit "$status"; fi
  echo "the command failed; trying again in ${RETRY_PAUSE:-60} s" >&2
  run sleep "${RETRY_PAUSE:-60}"
  if [[ $stopped ]]; then exit 143; fi
done
