//! Leading incoming frames past the interface's tc filters, where those redirect to an IFB device.
//!
//! tc runs before nftables, and what an IFB gives back skips both. So a small eBPF program ahead of
//! the filters sends each frame that may be wanted straight on to the capture rules. Whether they
//! take it or not, it returns to the ingress, and only then meets the filters and the shaper.
//!
//! The program hangs on a tcx link, which unlike a tc filter goes away with the process.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use nix::errno::Errno;

/// A shaper's class sets this half of a packet's priority. The priorities that the kernel derives
/// from the TOS byte, for local sockets and routed packets alike, are small numbers.
pub const CLASS_MAJOR: u32 = 0xffff_0000;
/// The priority of a frame on its way back to the interface's ingress. Its major is "LH" in ASCII.
pub const RETURNED: u32 = 0x4c48_0001;
/// The priority of a frame that has skipped the tc filters.
pub const DIVERTED: u32 = 0x4c48_0002;

// From linux/bpf.h.
const BPF_PROG_LOAD: libc::c_int = 5;
const BPF_LINK_CREATE: libc::c_int = 28;
const BPF_PROG_TYPE_SCHED_CLS: u32 = 3;
const BPF_TCX_INGRESS: u32 = 46;
const TCX_NEXT: i32 = -1;
const TCX_PASS: i32 = 0;
const SKB_LOAD_BYTES_RELATIVE: i32 = 68;
const BPF_HDR_START_NET: i32 = 1;
/// Offsets in `struct __sk_buff`.
const SKB_PROTOCOL: i16 = 16;
const SKB_PRIORITY: i16 = 32;

/// The offsets of the protocol in an IPv4 header, and of the next header in an IPv6 one.
const IPV4_PROTOCOL_AT: i32 = 9;
const IPV6_PROTOCOL_AT: i32 = 6;

/// The loaded program.
pub struct TcBypass(OwnedFd);

/// The program's place on a device, which lasts until this is dropped.
pub struct Link {
    _descriptor: OwnedFd,
}

impl TcBypass {
    /// This takes `CAP_BPF`.
    pub fn load() -> io::Result<Self> {
        /// The part of `union bpf_attr` for this command.
        #[repr(C)]
        struct Request {
            program_type: u32,
            instruction_count: u32,
            instructions: u64,
            license: u64,
            log_and_flags: [u32; 6],
            name: [u8; 16],
        }
        let code = assemble(&program());
        let request = Request {
            program_type: BPF_PROG_TYPE_SCHED_CLS,
            instruction_count: code.len() as u32,
            instructions: code.as_ptr() as u64,
            license: c"MIT".as_ptr() as u64,
            log_and_flags: [0; 6],
            name: *b"longhaul\0\0\0\0\0\0\0\0",
        };
        // SAFETY: the request has this command's layout, and what it points to outlives the call.
        unsafe { bpf(BPF_PROG_LOAD, &request) }.map(Self)
    }

    /// Puts it after the device's other tcx programs. This takes Linux 6.6.
    pub fn attach(&self, device: u32) -> io::Result<Link> {
        let request = [self.0.as_raw_fd() as u32, device, BPF_TCX_INGRESS];
        // SAFETY: the request has this command's layout, and holds no pointer.
        let _descriptor = unsafe { bpf(BPF_LINK_CREATE, &request) }?;
        Ok(Link { _descriptor })
    }
}

/// # Safety
///
/// `request` must be valid for `command`, which must return a new file descriptor.
unsafe fn bpf<T>(command: libc::c_int, request: &T) -> io::Result<OwnedFd> {
    let pointer = std::ptr::from_ref(request);
    // SAFETY: the kernel reads no more of the request than the size that it is given.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, pointer, size_of::<T>()) };
    let descriptor = Errno::result(result)? as RawFd;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(descriptor) })
}

/// The eBPF calling convention: a result, five arguments, one that calls preserve, and the stack.
#[derive(Clone, Copy)]
enum Register {
    R0,
    R1,
    R2,
    R3,
    R4,
    R5,
    R6,
    Stack = 10,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Target {
    Unreturned,
    Inspect,
    Divert,
    Filters,
}

enum Line {
    Here(Target),
    Move(Register, Register),
    Set(Register, i32),
    Add(Register, i32),
    LoadWord(Register, Register, i16),
    LoadByte(Register, Register, i16),
    StoreWord(Register, i16, Register),
    IfEqual(Register, i32, Target),
    IfNotEqual(Register, i32, Target),
    IfAny(Register, i32, Target),
    Go(Target),
    Call(i32),
    Exit,
}

/// It diverts more than the rules will take, but not UDP or ESP, nor a frame whose priority names a
/// class: that would be lost.
fn program() -> Vec<Line> {
    use Line::*;
    use Register::*;
    use Target::*;
    /// The stack's last word, whose first byte receives the IP protocol.
    const SCRATCH: i16 = -4;
    let ether_type = |value: libc::c_int| i32::from((value as u16).to_be());
    let mut lines = vec![
        Move(R6, R1),
        LoadWord(R0, R6, SKB_PRIORITY),
        IfNotEqual(R0, RETURNED as i32, Unreturned),
        Set(R0, 0),
        StoreWord(R6, SKB_PRIORITY, R0),
        Go(Filters),
        Here(Unreturned),
        IfAny(R0, CLASS_MAJOR as i32, Filters),
        LoadWord(R0, R6, SKB_PROTOCOL),
        IfEqual(R0, ether_type(libc::ETH_P_8021Q), Divert),
        IfEqual(R0, ether_type(libc::ETH_P_8021AD), Divert),
        Set(R2, IPV4_PROTOCOL_AT),
        IfEqual(R0, ether_type(libc::ETH_P_IP), Inspect),
        Set(R2, IPV6_PROTOCOL_AT),
        IfNotEqual(R0, ether_type(libc::ETH_P_IPV6), Filters),
        Here(Inspect),
        // Without `CAP_PERFMON`, the verifier may refuse to hand a helper stack that is unwritten.
        Set(R0, 0),
        StoreWord(Stack, SCRATCH, R0),
        Move(R3, Stack),
        Add(R3, SCRATCH.into()),
        Set(R4, 1),
        Set(R5, BPF_HDR_START_NET),
        Call(SKB_LOAD_BYTES_RELATIVE),
        IfNotEqual(R0, 0, Filters),
        LoadByte(R0, Stack, SCRATCH),
    ];
    let protocols = [
        libc::IPPROTO_TCP,
        libc::IPPROTO_ICMP,
        libc::IPPROTO_ICMPV6,
        libc::IPPROTO_HOPOPTS,
        libc::IPPROTO_ROUTING,
        libc::IPPROTO_FRAGMENT,
        libc::IPPROTO_DSTOPTS,
    ];
    lines.extend(protocols.map(|protocol| IfEqual(R0, protocol, Divert)));
    lines.extend([
        Here(Filters),
        Set(R0, TCX_NEXT),
        Exit,
        Here(Divert),
        Set(R0, DIVERTED as i32),
        StoreWord(R6, SKB_PRIORITY, R0),
        Set(R0, TCX_PASS),
        Exit,
    ]);
    lines
}

/// Encodes the lines as RFC 9669 lays down.
fn assemble(lines: &[Line]) -> Vec<[u8; 8]> {
    use Register::R0;
    let is_instruction = |line: &&Line| !matches!(line, Line::Here(_));
    let position = |target| {
        let is_before = |line: &&Line| !matches!(line, Line::Here(it) if *it == target);
        let before = lines.iter().take_while(is_before);
        before.filter(is_instruction).count() as i16
    };
    let mut code = Vec::new();
    for line in lines {
        let jump = |target| position(target) - code.len() as i16 - 1;
        let (opcode, destination, source, offset, immediate) = match *line {
            Line::Here(_) => continue,
            Line::Move(to, from) => (0xbf, to, from, 0, 0),
            Line::Set(to, value) => (0xb7, to, R0, 0, value),
            Line::Add(to, value) => (0x07, to, R0, 0, value),
            Line::LoadWord(to, base, offset) => (0x61, to, base, offset, 0),
            Line::LoadByte(to, base, offset) => (0x71, to, base, offset, 0),
            Line::StoreWord(base, offset, from) => (0x63, base, from, offset, 0),
            Line::IfEqual(it, value, target) => (0x15, it, R0, jump(target), value),
            Line::IfNotEqual(it, value, target) => (0x55, it, R0, jump(target), value),
            Line::IfAny(it, bits, target) => (0x45, it, R0, jump(target), bits),
            Line::Go(target) => (0x05, R0, R0, jump(target), 0),
            Line::Call(helper) => (0x85, R0, R0, 0, helper),
            Line::Exit => (0x95, R0, R0, 0, 0),
        };
        let registers = match cfg!(target_endian = "little") {
            true => (source as u8) << 4 | destination as u8,
            false => (destination as u8) << 4 | source as u8,
        };
        let ([a, b], [c, d, e, f]) = (offset.to_ne_bytes(), immediate.to_ne_bytes());
        code.push([opcode, registers, a, b, c, d, e, f]);
    }
    code
}
