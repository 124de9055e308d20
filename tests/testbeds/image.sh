#!/usr/bin/env bash
# Builds deploy/Dockerfile with buildah, which needs no engine, in the folder $1.
# No registry is asked: the base image is a stand-in, made of Debian's packages.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
mkdir -p "$1" && cd "$1"

if [ ! -f base.tar ]; then
    mmdebstrap --quiet --variant=essential --skip=chroot/mount \
        --include=libstdc++6,passwd,python3,python3-venv,python-is-python3 bookworm draft.tar
    # pip is to trust what this machine trusts.
    tar --append --file draft.tar --directory / ./etc/ssl/certs/ca-certificates.crt
    mv draft.tar base.tar
fi

for driver in overlay vfs; do  # The second works anywhere, and copies every layer.
    rm -rf root run
    # In a mount namespace of its own, nothing stays mounted.
    cat >buildah <<END
#!/bin/sh
BUILDAH_ISOLATION=chroot exec unshare --mount \\
    buildah --storage-driver $driver --root "$PWD/root" --runroot "$PWD/run" "\$@"
END
    chmod +x buildah
    if base=$(./buildah from scratch) && ./buildah add --quiet "$base" base.tar /; then break; fi
done
./buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    --env PIP_CERT=/etc/ssl/certs/ca-certificates.crt "$base"
./buildah commit --quiet --rm "$base" "$(awk '/^FROM/ { print $2; exit }' "$root/deploy/Dockerfile")"

# Only a failure to build the Dockerfile itself is a failure of the tests, and no reason to skip.
touch ready
./buildah build --quiet --pull-never --file "$root/deploy/Dockerfile" \
    --ignorefile "$root/deploy/Dockerfile.dockerignore" --tag fieldmill "$root"
./buildah from --pull-never --name fieldmill fieldmill
