# Sourced by deploy/package: finds a compiler and a linker for another architecture.

triple_of() {
    case $1 in
    amd64) echo x86_64-unknown-linux-gnu ;;
    arm64) echo aarch64-unknown-linux-gnu ;;
    *) echo "$0: cannot build for '$1'; choose amd64 or arm64" >&2 && return 1 ;;
    esac
}

is_foreign() { [[ $1 != "$(dpkg --print-architecture)" ]]; }

# prepare_toolchain ARCHITECTURE DIRECTORY sets Cargo's variables. Where rustup cannot supply the
# standard library, Debian's compiler is unpacked into the directory, and nothing is installed.
prepare_toolchain() {
    is_foreign "$1" || return 0
    local triple gcc variable
    triple=$(triple_of "$1")
    gcc=${triple/unknown-/}-gcc
    install_missing "$gcc=crossbuild-essential-$1"
    variable=CARGO_TARGET_${triple//-/_}_LINKER
    export "${variable^^}=$gcc"

    [[ ! -d $(rustc --print target-libdir --target "$triple") ]] || return 0
    if [[ ! -x $2/rustc ]]; then
        rustup target add "$triple" && return
        unpack_debian_rust "$1" "$2"
    fi
    export RUSTC=$2/rustc
}

unpack_debian_rust() {
    local root=$2 libraries
    install_missing mmdebstrap=mmdebstrap
    rm -rf "$root"
    mmdebstrap --variant=extract --architectures="$(dpkg --print-architecture),$1" \
        --include="rustc-web,libstd-rust-web-dev:$1" bookworm "$root"
    # Its own loader and libraries let it run on any distribution.
    libraries=$root/lib/$(cc -print-multiarch)
    cat >"$root/rustc" <<END
#!/bin/sh
exec "$libraries"/ld-linux-*.so.? --library-path "$libraries:$root/usr/lib/${libraries##*/}:$root/usr/lib" \\
    "$root/usr/bin/rustc" --sysroot "$root/usr" "\$@"
END
    chmod +x "$root/rustc"
}
