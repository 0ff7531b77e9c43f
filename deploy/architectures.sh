# What deploy/package and deploy/check share: the names and the compilers of each architecture.
# shellcheck shell=bash disable=SC2034

all_architectures=(amd64 arm64 armhf)
host_architecture=$(dpkg --print-architecture)
version=$(sed -n 's/^version = "\(.*\)"$/\1/p' Cargo.toml)
target_dir=${CARGO_TARGET_DIR:-$PWD/target}

fail() {
    echo "$0: $*" >&2
    exit 1
}

# Sets the names that Rust, gcc and qemu have for a Debian architecture.
name_architecture() {
    case $1 in
    amd64) rust_target=x86_64-unknown-linux-gnu triplet=x86_64-linux-gnu cpu=x86_64 ;;
    arm64) rust_target=aarch64-unknown-linux-gnu triplet=aarch64-linux-gnu cpu=aarch64 ;;
    armhf) rust_target=armv7-unknown-linux-gnueabihf triplet=arm-linux-gnueabihf cpu=arm ;;
    *)
        echo "$0: '$1' is not one of: ${all_architectures[*]}. See --help" >&2
        exit 2
        ;;
    esac
}

# Makes cargo build for another architecture than this machine's, and sets `emulator` to the
# command that runs the result. It exports variables, so call it in a subshell.
use_cross_toolchain() {
    name_architecture "$1"
    tests/install "gcc-${triplet//_/-}" "libc6-dev-$1-cross" qemu-user
    command -v "$triplet-gcc" >/dev/null ||
        fail "$1 needs $triplet-gcc: apt install gcc-${triplet//_/-} libc6-dev-$1-cross"

    if [ ! -d "$("${RUSTC:-rustc}" --print target-libdir --target "$rust_target")" ]; then
        export RUSTC=$target_dir/arm-rust/rustc
        if [ ! -x "$RUSTC" ]; then
            echo "This Rust has no $rust_target, which \`rustup target add $rust_target\`" \
                "would add. Unpacking Debian's Rust into ${RUSTC%/*} instead." >&2
            deploy/fetch-arm-rust "${RUSTC%/*}"
        fi
    fi

    emulator=("qemu-$cpu" -L "/usr/$triplet")
    local key=${rust_target//-/_}
    export "CARGO_TARGET_${key^^}_LINKER=$triplet-gcc"
    export "CARGO_TARGET_${key^^}_RUNNER=${emulator[*]}"
    # Apart, since another compiler would throw away this machine's build scripts and macros.
    export CARGO_TARGET_DIR=$target_dir/arm
}

# With a 32-bit time_t, stat() fails on any file that was written after January 2038, and SQLite
# could not open the journal.
export CFLAGS_armv7_unknown_linux_gnueabihf="-D_TIME_BITS=64 -D_FILE_OFFSET_BITS=64"
