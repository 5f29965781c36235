# Sourced by scripts that need programs from Debian's packages.

# install_missing PROGRAM=PACKAGE... never removes a package. The caller may set `apt_options`.
install_missing() {
    local pair missing=() apt=(env DEBIAN_FRONTEND=noninteractive apt-get -q ${apt_options[@]+"${apt_options[@]}"})
    for pair; do
        PATH=$PATH:/usr/sbin:/sbin command -v "${pair%=*}" >/dev/null || missing+=("${pair#*=}")
    done
    ((${#missing[@]})) || return 0
    if ! command -v apt-get >/dev/null; then
        echo "$0: install what Debian calls ${missing[*]}, and run this again" >&2
        return 1
    fi
    ((EUID == 0)) || apt=(sudo "${apt[@]}")
    "${apt[@]}" update
    "${apt[@]}" install -y --no-remove --no-install-recommends "${missing[@]}"
}
