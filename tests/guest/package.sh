#!/bin/bash
# The Debian package under systemd: docs/guide.md, from a bare disk to a mounted volume.
cd /
dpkg --install --no-triggers "${package:?}" >/dev/null
zgrep -q 'secret\\-file' /usr/share/man/man1/skink-host-allow.1.gz
bash -c 'source /usr/share/bash-completion/completions/skink && COMP_WORDS=(skink snap) COMP_CWORD=1 && _skink skink snap skink && [[ $COMPREPLY == snapshot ]]'
modprobe -a nvme-tcp ext4
modprobe brd rd_nr=1 rd_size=262144
chown skink /dev/ram0
export SKINK_DIR=/var/lib/skink
skink format --link /dev/ram0 --ram-cache 8M
skink volume create data --size 64M
skink host key tls >/tmp/key
skink host allow nqn.local --tls-key-file /tmp/key

# Only what the service needs; the rest of a boot takes long under emulation.
mkdir -p /etc/systemd/system
printf '[Unit]\nWants=systemd-journald.service\n' >/etc/systemd/system/sysinit.target
for unit in /lib/systemd/system/sysinit.target.wants/*; do
  [[ $unit == *journald.service ]] || ln -sf /dev/null "/etc/systemd/system/${unit##*/}"
done
mount -t cgroup2 cgroup2 /sys/fs/cgroup
# It would hang up this script's console.
mount --bind /dev/null /dev/console
container='test' unshare --pid --fork --mount-proc /lib/systemd/systemd --unit=sysinit.target &>/dev/null &
booted() { init=$(<"/proc/$1/task/$1/children") && inside systemctl is-active --quiet sysinit.target 2>/dev/null; }
inside() { nsenter --target "${init% }" --pid --mount "$@"; }
eventually booted $!
inside systemctl start skink || { inside journalctl --unit skink && false; }
# It has said that it is ready, so there is no waiting.
nvme connect-all -t tcp -a 127.0.0.1 -s 4420
eventually has_disk 1
mkfs.ext4 -q "$(disk 1)"
mount "$(disk 1)" /mnt
echo kept >/mnt/file
umount /mnt
skink read data --length 1 --target 127.0.0.1:4420 --host-nqn nqn.local --tls-key-file /tmp/key >/dev/null
skink link add "$SKINK_DIR/more.img:128M"
nvme disconnect-all
equal "$(inside ps -o user= -p "$(inside systemctl show --value --property MainPID skink)")" skink
inside systemd-analyze security --threshold=20 skink >/dev/null
inside systemctl stop skink
equal "$(inside systemctl show --value --property Result skink)" success
passed the_package_serves_under_systemd

dpkg --purge --no-triggers skink >/dev/null
fails command -v /usr/bin/skink
"${binary:?}" status --json | grep '"unsafe_shutdowns": 0' >/dev/null
"$binary" read data 2>/dev/null | grep -a kept >/dev/null
passed purging_it_leaves_the_store
