#!/bin/sh
# Install the product as users do, from a wheel and from git, and run the demo elsewhere. Then
# install the library alone, and use it with that daemon.
set -eu
bin=$1
checkout=$(cd "$(dirname "$0")/.." && pwd)
lock=$checkout/locks/dev.txt
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
# This builds the source archive first, and the wheel from that.
"$bin/uv" build --quiet --python "$bin/python" --no-build-isolation --out-dir dist "$checkout"

try() {
    "$bin/python" -m venv --without-pip "$1"
    "$bin/uv" pip install --quiet --python "$1" -c "$lock" -b "$lock" "$2"
    mkdir "$1/home"
    for command in "demo" "service install --print"; do
        # shellcheck disable=SC2086
        env -i HOME="$scratch/$1/home" PATH=/usr/bin:/bin "$1/bin/authctl" $command >"$1.log" 2>&1 ||
            { cat "$1.log"; exit 1; }
    done
    echo "$1: the demo ran, and the units are there"
}

source="git+file://$checkout@$(git -C "$checkout" rev-parse HEAD)"
try wheel dist/*.whl &
wheel=$!
try git "authctl @ $source" &
git=$!
failed=0
wait $wheel || failed=1
wait $git || failed=1
[ $failed = 0 ]

library="authctl-client @ $source#subdirectory=client"
add() { "$bin/uv" pip install --quiet --compile-bytecode -c "$lock" -b "$lock" --python "$@"; }
at_home() { env -i HOME="$scratch/thin/home" PATH=/usr/bin:/bin "$@"; }
asks() { at_home "$1/bin/python" -c 'import authctl; print(authctl.headers()["x-api-key"])' 2>&1; }
"$bin/python" -m venv --without-pip thin
add thin "$library"
count=$(find thin -name '*.dist-info' | wc -l)
size=$(du -sk thin/lib | cut -f1)
echo "library: $count distributions, $size KiB"
[ "$count" -le 3 ]
[ "$size" -le 2929 ]

mkdir -p thin/home/.local/bin
asks thin | grep -q "pipx install"
ln -s "$scratch/git/bin/authctld" thin/home/.local/bin # as pipx does
trap 'at_home git/bin/authctl stop >/dev/null 2>&1 || true; rm -rf "$scratch"' EXIT
echo sk-ant-api03-fake-key | at_home git/bin/authctl add work --no-check >/dev/null 2>&1
at_home git/bin/authctl stop >/dev/null 2>&1
[ "$(asks thin)" = sk-ant-api03-fake-key ]
echo "library: it says how to get a daemon, and starts the one that pipx installed"

add wheel "$library"
at_home wheel/bin/authctl status >/dev/null
"$bin/uv" pip uninstall --quiet --python wheel authctl-client
at_home wheel/bin/authctl status >/dev/null
add wheel "$library"
"$bin/uv" pip uninstall --quiet --python wheel authctl
[ "$(asks wheel)" = sk-ant-api03-fake-key ]
echo "library: it shares an environment with the whole, and either can be removed"
