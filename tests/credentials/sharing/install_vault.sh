#!/bin/sh
# Puts a Vault or OpenBao at .peers/vault/server: the one on PATH, or else conda-forge's.
set -eu
VERSION=2.0.1
mkdir -p "$(dirname "$0")/../../../.peers/vault"
cd "$(dirname "$0")/../../../.peers/vault"
if ! program=$(command -v vault || command -v bao); then
    program=$PWD/$VERSION/bin/vault
    if [ ! -x "$program" ]; then
        command -v micromamba >/dev/null || {
            echo "install vault, bao or micromamba, and put it on PATH" >&2
            exit 1
        }
        micromamba create --quiet --yes --prefix "$PWD/$VERSION" \
            --override-channels --channel conda-forge "vault=$VERSION"
    fi
fi
ln -sf "$program" server
