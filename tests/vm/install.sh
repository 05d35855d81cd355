#!/bin/sh
# Make .peers/vm/SUITE/disk: a minimal Debian with systemd, the user ada, and this checkout's authctl.
# Needs root, for debootstrap. The Debian is built once and kept.
set -eu
suite=$1 uv=$2
checkout=$(cd "$(dirname "$0")/../.." && pwd)
mkdir -p "$checkout/.peers/vm/$suite"
cd "$checkout/.peers/vm/$suite"

packages=bubblewrap,curl,dbus,dbus-user-session,git,kmod,libpam-systemd,python3,systemd-sysv,udev
case $suite in
bookworm) packages=$packages,libtss2-esys-3.0.2-0,libtss2-mu0,libtss2-rc0,libtss2-tcti-device0 ;;
*) packages=$packages,libtss2-esys-3.0.2-0t64,libtss2-rc0t64,libtss2-tcti-device0t64 ;;
esac
if [ "$(cat complete 2>/dev/null)" != $packages ]; then
    rm -rf root complete
    debootstrap --variant=minbase --include=$packages "$suite" root >debootstrap.log
    # The kernel is only unpacked: it has the NVMe and TPM drivers built in, so it needs no initrd.
    kernel=$(chroot root apt-cache depends linux-image-cloud-amd64 | awk '/Depends: linux-image/ { print $2 }')
    chroot root sh -c "cd /tmp && apt-get -qq download $kernel && dpkg-deb --extract *.deb kernel"
    mv root/tmp/kernel/boot/vmlinuz-* vmlinuz
    # The sandbox's network makes the kernel load nftables.
    cp -r "$(find root/tmp/kernel -type d -path '*/lib/modules' -prune)" root/usr/lib
    chroot root depmod "$(ls root/usr/lib/modules)"
    rm -r root/tmp/* root/var/cache/apt/archives/*.deb
    echo $packages >complete
fi

grep -q ^ada: root/etc/passwd || chroot root useradd --create-home --uid 1000 --shell /bin/bash ada
chroot root python3 -m venv --without-pip /opt/authctl
lib=$(cd root/opt/authctl/lib && echo python3.*)
"$uv" pip install --quiet --target "root/opt/authctl/lib/$lib/site-packages" --link-mode copy \
    --python-version "${lib#python}" --reinstall-package authctl \
    -c "$checkout/locks/dev.txt" -b "$checkout/locks/dev.txt" "$checkout"
chroot root python3 -m compileall -q /opt/authctl/lib
printf '#!/bin/sh\nexec /opt/authctl/bin/python -P -m authctl "$@"\n' >root/usr/local/bin/authctl
chmod +x root/usr/local/bin/authctl
cp "$checkout/tests/vm/agent.py" root/opt
cp "$checkout"/tests/vm/*.service root/etc/systemd/system
ln -sf ../agent.service ../standin.service root/etc/systemd/system/multi-user.target.wants
rm -f disk
mke2fs -q -t ext4 -d root disk 2G >/dev/null
