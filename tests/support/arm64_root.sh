#!/bin/sh
# Unpacks Debian's arm64 Python into $1/root, and writes $1/python, which runs it under QEMU.
# It installs nothing on this system.
set -eu
folder=$1

mkdir -p "$folder/lists/partial" "$folder/cache/archives/partial" "$folder/root"
: >"$folder/status"
for_arm64() {
    apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1 \
        -o APT::Sandbox::User="$(id -un)" -o Dir::Cache="$folder/cache" \
        -o Dir::State::Lists="$folder/lists" -o Dir::State::status="$folder/status" "$@"
}
for_arm64 update
library=$(dpkg-query -W -f '${Package}\n' 'libstdc++-*-dev' | sort -V | tail -n 1)
for_arm64 install --download-only --no-install-recommends python3 libpython3-dev "$library"
for package in "$folder"/cache/archives/*.deb; do dpkg-deb -x "$package" "$folder/root"; done

# An absolute link would lead out of the folder.
find "$folder/root" -type l -lname '/*' | while read -r link; do
    ln -sfn "$folder/root$(readlink "$link")" "$link"
done
[ -e "$folder/root/lib" ] || ln -s usr/lib "$folder/root/lib"

# Python takes its first argument for sys.executable, so the processes of a test are emulated too.
cat >"$folder/python" <<END
#!/bin/sh
export PYTHONHOME="$folder/root/usr"
exec qemu-aarch64-static -L "$folder/root" -0 "\$0" "$folder/root/usr/bin/python3" "\$@"
END
chmod +x "$folder/python"
