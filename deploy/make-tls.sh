#!/usr/bin/env bash
# Make a certificate that admits only its holders to a Dask cluster, and print the path of its configuration.
#
#   export DASK_CONFIG=$(make-tls.sh FOLDER)
#
# FOLDER receives tls.crt, tls.key and dask.yaml. A certificate that is there already is kept.
set -euo pipefail
umask 077

if (($# != 1)); then
  echo "usage: make-tls.sh FOLDER" >&2
  exit 2
fi
mkdir -p "$1"
folder=$(cd "$1" && pwd)

if [[ ! -s $folder/tls.crt || ! -s $folder/tls.key ]]; then
  # Dask checks the signer and not the host name, so one self-signed certificate serves every role.
  openssl ecparam -name prime256v1 -genkey -noout -out "$folder/tls.key"
  openssl req -x509 -new -key "$folder/tls.key" -subj /CN=dist-escape -days 365 -out "$folder/tls.crt"
fi

quoted=${folder//\'/\'\'}
cat >"$folder/dask.yaml" <<YAML
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: '$quoted/tls.crt'
      scheduler: {cert: '$quoted/tls.crt', key: '$quoted/tls.key'}
      worker: {cert: '$quoted/tls.crt', key: '$quoted/tls.key'}
      client: {cert: '$quoted/tls.crt', key: '$quoted/tls.key'}
YAML
echo "$folder/dask.yaml"
