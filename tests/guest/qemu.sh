# Sourced by the scripts that boot a guest.

# install_qemu PROGRAM=PACKAGE takes it from the same suite as any qemu-utils that the machine has,
# since two versions of QEMU conflict. The machine's list of sources stays as it is.
install_qemu() (
    command -v "${1%=*}" >/dev/null && return
    if [[ $(dpkg-query -W -f '${Version}' qemu-utils 2>/dev/null) == *~bpo* ]]; then
        suite=$(. /etc/os-release && echo "$VERSION_CODENAME")-backports
        apt=$(mktemp -d)
        trap 'rm -rf "$apt"' EXIT
        chmod 755 "$apt"
        mkdir -p "$apt/lists/partial"
        { cat /etc/apt/sources.list 2>/dev/null || true; } >"$apt/sources.list"
        echo "deb $MIRROR $suite main" >>"$apt/sources.list"
        apt_options=(-o "Dir::Etc::SourceList=$apt/sources.list" -o "Dir::State::Lists=$apt/lists")
        set -- "$1/$suite"
        apt_options+=(-o "APT::Default-Release=/^$suite$/")
    fi
    install_missing "$1"
)

MIRROR=${DEBIAN_MIRROR:-http://deb.debian.org/debian}

# No KVM, and no network but what the caller adds.
QEMU_BASICS=(-accel tcg -m 1024 -nodefaults -display none -nic none -device virtio-rng-pci)
