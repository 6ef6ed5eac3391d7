#!/usr/bin/env bash
# Fit an MC+ regression, in a way that is safe to start again at any point.
#
#   regress.sh WORK TABLE --target COLUMN [REGRESS OPTIONS]
#
# WORK is a folder or URL of this job's own. It receives checkpoint and model.
set -euo pipefail

if (($# < 2)); then
  echo "usage: regress.sh WORK TABLE --target COLUMN [REGRESS OPTIONS]" >&2
  exit 2
fi
work=${1%/}
shift

# A finished checkpoint gives its model again at once, and refuses other data or settings.
exec dist-escape regress --checkpoint "$work/checkpoint" --out "$work/model" --overwrite "$@"
