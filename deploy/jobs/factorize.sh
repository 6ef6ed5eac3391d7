#!/usr/bin/env bash
# Ingest ratings and factorize them, in a way that is safe to start again at any point.
#
#   factorize.sh WORK SOURCE... [INGEST OPTIONS] [-- FIT OPTIONS]
#
# WORK is a folder or URL of this job's own. It receives store-N, checkpoint and model.
set -euo pipefail

if (($# < 2)); then
  echo "usage: factorize.sh WORK SOURCE... [INGEST OPTIONS] [-- FIT OPTIONS]" >&2
  exit 2
fi
work=${1%/}
shift
reading=()
while (($#)) && [[ $1 != -- ]]; do
  reading+=("$1")
  shift
done
if (($#)); then shift; fi

# Named after its source, so that a job given other files never fits the store of an earlier one.
store=$work/store-$(printf '%s\0' "${reading[@]}" | cksum | cut -d' ' -f1)

status=0
answer=$(dist-escape info "$store" 2>&1) || status=$?
if ((status == 0)); then
  echo "the ratings are already ingested" >&2
elif ((status != 2)); then
  # An outage says nothing of whether the store is there.
  echo "$answer" >&2
  exit "$status"
else
  # In the background, because bash holds a trap back until a foreground command ends.
  dist-escape ingest "${reading[@]}" "$store" >&2 &
  trap 'kill $!; wait; exit 143' INT TERM
  wait $!
  trap - INT TERM
fi

# A finished checkpoint gives its model again at once, and refuses other data or settings.
# So --overwrite can only put this job's model in place of itself.
exec dist-escape fit "$store" --checkpoint "$work/checkpoint" --out "$work/model" --overwrite "$@"
