//! The Prometheus metrics. The packet loop keeps plain counts, and each scrape renders a copy.

use prometheus::{IntCounterVec, IntGaugeVec, Opts, Registry, Result, TextEncoder};

use crate::port::{Phase, Traffic};
use crate::relay::{DestinationStats, LegStats, Limits, Reason, Side, Sides, Stats, Tally};

/// Everything that one scrape reports.
pub struct Snapshot {
    pub relay: Stats,
    pub limits: Limits,
    pub phase: Phase,
    pub traffic: Sides<Traffic>,
    /// Frames that found a TAP's queue full.
    pub overflows: Sides<u64>,
    pub lapses: u64,
}

/// The snapshot in Prometheus's text format.
pub fn render(snapshot: &Snapshot) -> Result<String> {
    let page = Page(Registry::new_custom(Some("longhaul".into()), None)?);
    page.gauges(
        "build_info",
        "Always 1; the label has the version.",
        &["version"],
    )?
    .with_label_values(&[env!("CARGO_PKG_VERSION")])
    .set(1);
    flows(&page, &snapshot.relay.destinations)?;
    legs(&page, &snapshot.relay.destinations)?;
    relay(&page, &snapshot.relay, snapshot.limits)?;
    port(&page, snapshot)?;
    TextEncoder::new().encode_to_string(&page.0.gather())
}

fn flows(page: &Page, destinations: &[DestinationStats]) -> Result<()> {
    let by_rule = ["destination", "algorithm"];
    let total = page.counters("flows_total", "Connections that were spliced.", &by_rule)?;
    let active = page.gauges(
        "flows_active",
        "Connections that are spliced now.",
        &by_rule,
    )?;
    let ended = page.counters(
        "flows_ended_total",
        "Spliced connections that the gateway let go of.",
        &["destination", "algorithm", "reason"],
    )?;
    let without_ecn = page.counters(
        "flows_without_ecn_total",
        "Connections for which ECN was wanted on the WAN leg and not agreed.",
        &by_rule,
    )?;
    for stats in destinations {
        let (name, algorithm) = (&*stats.destination, stats.algorithm);
        without_ecn
            .with_label_values(&[name, algorithm])
            .inc_by(stats.ecn_refused);
        total
            .with_label_values(&[name, algorithm])
            .inc_by(stats.flows);
        active
            .with_label_values(&[name, algorithm])
            .set(stats.active as i64);
        for (reason, count) in stats.ended.iter() {
            ended
                .with_label_values(&[name, algorithm, reason.label()])
                .inc_by(count);
        }
    }
    Ok(())
}

fn legs(page: &Page, destinations: &[DestinationStats]) -> Result<()> {
    let add = |name, help, value: fn(&LegStats) -> u64| -> Result<()> {
        let counters = page.counters(name, help, &["destination", "algorithm", "leg"])?;
        for stats in destinations {
            for side in Side::BOTH {
                let labels = [&*stats.destination, stats.algorithm, side.label()];
                counters
                    .with_label_values(&labels)
                    .inc_by(value(&stats.legs[side]));
            }
        }
        Ok(())
    };
    add(
        "sent_bytes_total",
        "Payload sent on a leg, retransmissions included.",
        |leg| leg.sent_bytes,
    )?;
    add(
        "delivered_bytes_total",
        "Payload that the host on a leg has acknowledged.",
        |leg| leg.delivered_bytes,
    )?;
    add(
        "retransmitted_segments_total",
        "Segments sent again on a leg.",
        |leg| leg.retransmitted_segments,
    )?;
    add(
        "ecn_echoes_total",
        "Windows of data in which the host on a leg echoed an ECN mark.",
        |leg| leg.ecn_echoes,
    )?;
    add(
        "retransmission_timeouts_total",
        "Retransmission timeouts on a leg.",
        |leg| leg.timeouts,
    )
}

fn relay(page: &Page, stats: &Stats, limits: Limits) -> Result<()> {
    page.by_reason(
        "flows_bypassed_total",
        "Connections that passed without being spliced.",
        &stats.bypassed,
    )?;
    page.by_reason(
        "discarded_segments_total",
        "Segments of spliced connections that were thrown away.",
        &stats.discarded,
    )?;
    page.by_leg(
        "unspliced_bytes_total",
        "TCP payload that was captured and passed on to a leg unchanged.",
        |side| stats.unspliced_bytes[side],
    )?;
    page.gauge(
        "pending_handshakes",
        "Handshakes that have begun and not finished.",
        stats.pending_handshakes,
    )?;
    page.gauge(
        "buffer_bytes",
        "Memory that the flows' buffers hold.",
        stats.buffer_bytes,
    )?;
    page.gauge(
        "buffer_limit_bytes",
        "The most memory that the flows' buffers may hold.",
        limits.memory.bytes(),
    )
}

fn port(page: &Page, snapshot: &Snapshot) -> Result<()> {
    let traffic = &snapshot.traffic;
    page.gauge(
        "ready",
        "1 while /readyz answers 200.",
        (snapshot.phase == Phase::Capturing).into(),
    )?;
    page.by_leg(
        "port_received_frames_total",
        "Frames captured from a leg.",
        |side| traffic[side].received_frames,
    )?;
    page.by_leg("port_sent_frames_total", "Frames sent to a leg.", |side| {
        traffic[side].sent_frames
    })?;
    page.counters(
        "port_capture_lapses_total",
        "Times that the capture ran out because the gateway stalled.",
        &[],
    )?
    .with_label_values::<&str>(&[])
    .inc_by(snapshot.lapses);
    let dropped = page.counters(
        "port_dropped_frames_total",
        "Frames lost between the kernel and the gateway.",
        &["leg", "reason"],
    )?;
    for side in Side::BOTH {
        for (reason, count) in [
            ("queue_full", snapshot.overflows[side]),
            ("read_failed", traffic[side].unreadable),
            ("write_failed", traffic[side].refused),
        ] {
            dropped
                .with_label_values(&[side.label(), reason])
                .inc_by(count);
        }
    }
    Ok(())
}

struct Page(Registry);

impl Page {
    fn by_reason<R: Reason>(&self, name: &str, help: &str, tally: &Tally<R>) -> Result<()> {
        let counters = self.counters(name, help, &["reason"])?;
        for (reason, count) in tally.iter() {
            counters.with_label_values(&[reason.label()]).inc_by(count);
        }
        Ok(())
    }

    fn by_leg(&self, name: &str, help: &str, value: impl Fn(Side) -> u64) -> Result<()> {
        let counters = self.counters(name, help, &["leg"])?;
        for side in Side::BOTH {
            counters
                .with_label_values(&[side.label()])
                .inc_by(value(side));
        }
        Ok(())
    }

    fn gauge(&self, name: &str, help: &str, value: u64) -> Result<()> {
        self.gauges(name, help, &[])?
            .with_label_values::<&str>(&[])
            .set(value as i64);
        Ok(())
    }

    fn counters(&self, name: &str, help: &str, labels: &[&str]) -> Result<IntCounterVec> {
        let counters = IntCounterVec::new(Opts::new(name, help), labels)?;
        self.0.register(Box::new(counters.clone()))?;
        Ok(counters)
    }

    fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> Result<IntGaugeVec> {
        let gauges = IntGaugeVec::new(Opts::new(name, help), labels)?;
        self.0.register(Box::new(gauges.clone()))?;
        Ok(gauges)
    }
}
