# Makes Docker images of this machine's own files. Each function takes the image's root directory first.

add_programs() {
    local root=$1 name program
    shift
    for name; do
        program=$(type -P "$name") || fail "$name is not installed"
        install -D "$program" "$root/usr/bin/$name"
        add_libraries "$root" "$program"
    done
}

# The shared libraries that these programs load.
add_libraries() {
    local root=$1 libraries
    shift
    mapfile -t libraries < <(ldd "$@" | grep -oP '\s\K/\S+' | xargs realpath -s | sort -u)
    add_files "$root" "${libraries[@]}"
}

add_files() {
    local root=$1 directory
    shift
    for directory in bin lib lib64; do
        mkdir -p "$root/usr/$directory"
        ln -sfn "usr/$directory" "$root/$directory"
    done
    tar -c --dereference -C / "${@#/}" | tar -x --keep-directory-symlink -C "$root"
}

# import ROOT NAME [FLAG...]
import() {
    install -d -m 1777 "$1/tmp"
    tar -c -C "$1" . | docker import -c "LABEL longhaul-ci=stand-in" "${@:3}" - "$2" >/dev/null
}
