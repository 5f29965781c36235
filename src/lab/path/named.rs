//! The paths that have names.

use super::{FULL_FRAME, Path};
use crate::lab::link::{Capacity, Faults, Handovers, Policer};
use crate::units::{Duration, Fraction, Rate, Size};

pub type NamedPath = (&'static str, Path);

/// The reference paths, and then the field paths.
pub fn named_paths() -> impl Iterator<Item = NamedPath> {
    reference_paths().into_iter().chain(field_paths())
}

/// Smooth paths: drop-tail, with random loss on the data alone.
pub fn reference_paths() -> [NamedPath; 7] {
    let shallow = Path {
        buffer: packets(66),
        ..path(100, 40, 0.0)
    };
    [
        ("clean", path(100, 40, 0.0)),
        ("shallow", shallow),
        ("lossy", path(100, 80, 1e-3)),
        ("long", path(300, 200, 1e-5)),
        ("fast", path(1000, 20, 1e-4)),
        ("radio", path(50, 60, 1e-2)),
        ("satellite", path(50, 600, 1e-3)),
    ]
}

/// One path for each kind of real link. The numbers are made up.
pub fn field_paths() -> [NamedPath; 9] {
    let ms = Duration::from_millis;
    let slotted = |slot| Faults {
        slot: ms(slot),
        ..Faults::NONE
    };
    let wandering = |wander| Faults {
        wander: ms(wander),
        ..Faults::NONE
    };
    let leo = Path {
        buffer: packets(350),
        faults: Faults {
            handovers: Handovers {
                every: ms(6000),
                shift: ms(30),
                gap: ms(60),
            },
            ..slotted(3)
        },
        ..path(40, 35, 2e-3)
    };
    let cellular = Path {
        capacity: Capacity::Fading { depth: 3.0 },
        buffer: packets(500),
        faults: slotted(6),
        ..path(15, 50, 0.0)
    };
    let wifi = Path {
        buffer: packets(500),
        faults: slotted(15),
        ..path(40, 40, 2e-3)
    };
    let cable = Path {
        inbound_rate: Some(Rate::from_mbit(200)),
        buffer: packets(200),
        faults: Faults {
            thin_acks: true,
            ..slotted(4)
        },
        ..path(25, 20, 0.0)
    };
    let geo = Path {
        inbound_rate: Some(Rate::from_mbit(3)),
        faults: slotted(20),
        ..path(15, 620, 2e-3)
    };
    let jittery = Path {
        faults: wandering(6),
        ..path(50, 70, 1e-3)
    };
    let stormy = Path {
        buffer: packets(250),
        faults: wandering(35),
        ..path(8, 120, 0.07)
    };
    let policed = Path {
        policer: Some(Policer {
            rate: Rate::from_mbit(15),
            burst: Policer::DEFAULT_BURST,
        }),
        ..path(100, 50, 0.0)
    };
    let loaded = Path {
        inbound_rate: Some(Rate::from_mbit(40)),
        inbound_buffer: packets(500),
        download: true,
        ..path(15, 50, 2e-3)
    };
    [
        ("leo", leo),
        ("cellular", cellular),
        ("wifi", wifi),
        ("cable", cable),
        ("geo", geo),
        ("jittery", jittery),
        ("stormy", stormy),
        ("policed", policed),
        ("loaded", loaded),
    ]
}

fn path(mbit: u64, rtt_ms: u64, loss: f64) -> Path {
    Path {
        outbound_loss: Fraction::new(loss),
        ..Path::clean(Rate::from_mbit(mbit), Duration::from_millis(rtt_ms))
    }
}

fn packets(count: u64) -> Option<Size> {
    Some(Size::from_bytes(count * FULL_FRAME))
}
