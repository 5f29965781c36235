//! Draws from a seed who the hosts are, and what happens to them and the gateway when.

use fastrand::Rng;
use smoltcp::time::{Duration, Instant};
use smoltcp::wire::IpVersion;

use super::connection::{Plan, Stream};
use super::gateway::CAPTURE_TIMEOUT;
use super::hosts::{Clock, Profile, QUIET_TIME};
use super::numbering::Numbering;
use super::wire::Wire;
use crate::common::frames::Offer;
use longhaul::congestion::Algorithm;
use longhaul::relay::{Limits, PAGE, Settings};
use longhaul::units::Size;
use longhaul::wire::{Side, Sides};

#[derive(Debug)]
pub struct Schedule {
    pub seed: u64,
    pub version: IpVersion,
    pub hosts: Sides<Profile>,
    pub wires: Sides<Wire>,
    pub settings: Settings,
    pub directory: Directory,
    /// Who opens the connections of each pair of ports.
    pub clients: Vec<Side>,
    /// A gap ends early, at the moment when a new receiver stands within held bytes.
    pub returns_at_overlap: bool,
    /// In the order of time.
    pub events: Vec<(Instant, Event)>,
}

/// The state directory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Directory {
    Absent,
    Roomy,
    NearlyFull { room: usize },
}

#[derive(Debug, Clone, Copy)]
pub enum Event {
    Open {
        pair: usize,
        plan: Plan,
    },
    Abort {
        pair: usize,
        host: Side,
    },
    Gateway(Incident),
    /// The frames of these hosts go around the gateway from now on.
    Detour(Sides<bool>),
    /// These wires carry nothing from now on.
    Outage(Sides<bool>),
}

/// A step is one write to the journal, or one frame sent.
#[derive(Debug, Clone, Copy)]
pub enum Incident {
    Crash {
        after_steps: u64,
    },
    Freeze,
    Stop {
        deadline: Duration,
        hands_over: bool,
    },
    Reload {
        bypasses: bool,
        limits: Limits,
    },
    /// A frozen gateway wakes, and one that has ended is replaced.
    Return {
        dies_after_steps: Option<u64>,
    },
}

impl Schedule {
    pub fn draw(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let clocks = draw_clocks(&mut rng);
        let hosts = Sides::from_fn(|side| draw_host(&mut rng, clocks[side]));
        let wires = Sides {
            lan: Wire::draw(&mut rng, 1000, 300, 0.01),
            wan: Wire::draw(&mut rng, 10, 15_000, 0.06),
        };
        let mut settings = Settings::default();
        let adaptive = Algorithm::all().into_iter().filter(|it| !it.is_fixed());
        settings.default.algorithm = rng.choice(Vec::from_iter(adaptive));
        settings.limits = draw_limits(&mut rng);
        if seed % 4 == 3 {
            // A cap rations the window from the first byte on.
            let rule = &mut settings.default;
            (rule.manage_downloads, rule.max_download_rate) =
                (true, Some(longhaul::units::Rate::from_mbit(8)));
        }
        let room = PAGE * rng.usize(1..8);
        let directory = match rng.u8(..10) {
            0..2 => Directory::Absent,
            2..4 => Directory::NearlyFull { room },
            _ => Directory::Roomy,
        };
        let pairs = pick(&mut rng, [1, 1, 1, 1, 2, 3]);
        let mut author = Author {
            rng: rng.fork(),
            rtt: (wires.lan.delay + wires.wan.delay) * 2,
            clients: (0..pairs).map(|_| pick(&mut rng, Side::BOTH)).collect(),
            clocks_run_on: clocks.lan.runs_on() && clocks.wan.runs_on(),
            events: Vec::new(),
        };
        author.write();
        Self {
            seed,
            version: pick(&mut rng, [IpVersion::Ipv4, IpVersion::Ipv6]),
            hosts,
            wires,
            settings,
            directory,
            clients: author.clients,
            returns_at_overlap: rng.u8(..3) == 0,
            events: author.events,
        }
    }
}

/// Writes the events as episodes: connections open, the gateway fails, ports are reused, it returns.
struct Author {
    rng: Rng,
    rtt: Duration,
    clients: Vec<Side>,
    clocks_run_on: bool,
    events: Vec<(Instant, Event)>,
}

impl Author {
    fn write(&mut self) {
        let mut now = Instant::from_millis(10);
        for episode in 0..pick(&mut self.rng, [1, 1, 2, 3]) {
            for pair in 0..self.clients.len() {
                if episode == 0 || self.rng.bool() {
                    let at = now + self.round_trips(1);
                    self.reuse(pair, at, Duration::ZERO);
                }
            }
            let onset = match self.rng.u8(..8) {
                0 => self.any_span(),
                _ => self.rtt + self.round_trips(4),
            };
            now = self.episode(now + onset) + self.any_span();
        }
        self.events.sort_by_key(|&(at, _)| at);
    }

    /// Returns the time at which all is well again.
    fn episode(&mut self, start: Instant) -> Instant {
        let (mut now, mend) = self.fail(start);
        let mut mends = vec![mend];
        if self.rng.u8(..6) == 0 {
            let at = start + self.any_span();
            let (open_from, mend) = self.fail(at);
            now = now.max(open_from);
            mends.push(mend);
        }
        let mut reuses = Vec::new();
        let mut end = now;
        for pair in 0..self.clients.len() {
            let mut at = now;
            for _ in 0..pick(&mut self.rng, [0, 0, 1, 1, 1, 1, 2, 3]) {
                at += QUIET_TIME * 2 + self.round_trips(4);
                reuses.push((pair, at));
            }
            end = end.max(at);
            if self.rng.u8(..10) == 0 {
                let (at, host) = (start + self.any_span(), pick(&mut self.rng, Side::BOTH));
                self.events.push((at, Event::Abort { pair, host }));
            }
        }
        end += self.rtt * self.rng.u32(..4) + self.any_span();
        for (pair, at) in reuses {
            self.reuse(pair, at, end - at);
        }
        for mend in mends {
            end = self.mend(end, mend) + self.round_trips(2);
        }
        end
    }

    /// Returns the time from which hosts are to reuse their ports, and the event that ends the failure.
    fn fail(&mut self, at: Instant) -> (Instant, Event) {
        let rng = &mut self.rng;
        let back = Event::Gateway(Incident::Return {
            dies_after_steps: None,
        });
        let neither = Sides::default();
        let some = |(lan, wan)| Sides { lan, wan };
        let (failure, delay, mend) = match rng.u8(..20) {
            0..6 => {
                let after_steps = draw_steps(rng);
                let crash = Incident::Crash { after_steps };
                (Event::Gateway(crash), Duration::ZERO, back)
            }
            6..9 => (Event::Gateway(Incident::Freeze), CAPTURE_TIMEOUT, back),
            9..11 => (Event::Gateway(Incident::Freeze), Duration::ZERO, back),
            11..15 => {
                let hosts = pick(
                    rng,
                    [(true, true), (true, true), (true, false), (false, true)],
                );
                let detour = Event::Detour(some(hosts));
                (detour, Duration::ZERO, Event::Detour(neither))
            }
            15..18 => {
                let deadline = pick(rng, [Duration::ZERO, self.rtt, self.rtt * 10]);
                let stop = Incident::Stop {
                    deadline,
                    hands_over: rng.u8(..8) > 0,
                };
                (Event::Gateway(stop), deadline, back)
            }
            18 => {
                let wires = pick(rng, [(false, true), (false, true), (true, false)]);
                let outage = Event::Outage(some(wires));
                (outage, Duration::ZERO, Event::Outage(neither))
            }
            _ => {
                let [on, off] = [rng.u8(..4) > 0, false].map(|bypasses| {
                    let limits = draw_limits(rng);
                    Event::Gateway(Incident::Reload { bypasses, limits })
                });
                (on, Duration::ZERO, off)
            }
        };
        self.events.push((at, failure));
        (at + delay, mend)
    }

    /// Some successors die while they recover. Returns the time of the last return.
    fn mend(&mut self, mut at: Instant, mend: Event) -> Instant {
        while matches!(mend, Event::Gateway(Incident::Return { .. })) && self.rng.u8(..5) == 0 {
            let dies_after_steps = Some(draw_steps(&mut self.rng));
            let doomed = Incident::Return { dies_after_steps };
            self.events.push((at, Event::Gateway(doomed)));
            at += self.round_trips(4);
        }
        self.events.push((at, mend));
        at
    }

    /// Ends what is left on a pair of ports, and opens a connection that often rests for `rest` or more.
    fn reuse(&mut self, pair: usize, at: Instant, rest: Duration) {
        let client = self.clients[pair];
        let abort = |host| (at - QUIET_TIME, Event::Abort { pair, host });
        self.events.push(abort(client));
        if self.rng.u8(..4) > 0 {
            self.events.push(abort(client.other()));
        }
        let (lan, wan) = pick(&mut self.rng, [(true, false), (false, true), (true, true)]);
        let is_bulk = Sides { lan, wan };
        let plan = Plan {
            streams: Sides::from_fn(|source| self.stream(is_bulk[source], rest)),
            numbering: Numbering::draw(&mut self.rng, self.clocks_run_on),
        };
        self.events.push((at, Event::Open { pair, plan }));
    }

    fn stream(&mut self, is_bulk: bool, rest: Duration) -> Stream {
        let [write_pause, close_pause, read_pause] =
            [3, 1, 2].map(|in_four| match self.rng.u8(..4) < in_four {
                true => rest + self.any_span(),
                false => Duration::ZERO,
            });
        let rng = &mut self.rng;
        let most = match (is_bulk, rest == Duration::ZERO) {
            (true, true) => [24_000, 4000],
            (true, false) => [pick(rng, [0, 4000, 12_000]), 8000],
            (false, _) => [pick(rng, [0, 300]), pick(rng, [0, 300])],
        };
        Stream {
            writes: most.map(|most| rng.u64(most / 8..=most)),
            write_pause,
            close_pause,
            buffer: pick(rng, [2048, 4096, 8192, 30_000]),
            read_first: rng.u64(..4000),
            read_pause,
        }
    }

    fn round_trips(&mut self, most: u64) -> Duration {
        Duration::from_micros(self.rng.u64(..=self.rtt.total_micros() * most))
    }

    /// On the scale of a round trip, of a timeout, or of several timeouts.
    fn any_span(&mut self) -> Duration {
        match self.rng.u8(..8) {
            0..4 => self.round_trips(4),
            4..7 => Duration::from_micros(self.rng.u64(..2_000_000)),
            _ => Duration::from_micros(self.rng.u64(..14_000_000)),
        }
    }
}

fn draw_clocks(rng: &mut Rng) -> Sides<Clock> {
    let kind = rng.u8(..10);
    let odd_one = pick(rng, Side::BOTH);
    Sides::from_fn(|side| {
        // Some clocks cross the point where signed or unsigned numbers wrap.
        let wrap = pick(rng, [0u32, 1 << 31]).wrapping_sub(rng.u32(..5000));
        let anywhere = rng.u32(..);
        match (kind, side == odd_one) {
            (0..2, _) | (2, true) => Clock::Absent,
            (3, _) | (4, true) => Clock::RandomOffset,
            _ => Clock::RunsOn {
                start: pick(rng, [wrap, anywhere, anywhere]),
            },
        }
    })
}

fn draw_host(rng: &mut Rng, clock: Clock) -> Profile {
    Profile {
        offer: Offer {
            mss: Some(pick(rng, [256, 536, 1000, 1000, 1000, 1000, 1000])),
            scale: pick(rng, [None, Some(0), Some(3), Some(7)]),
            sack: rng.u8(..5) > 0,
        },
        clock,
    }
}

fn draw_limits(rng: &mut Rng) -> Limits {
    let mut limits = Limits::default();
    if rng.u8(..5) == 0 {
        limits.memory = Size::from_bytes(16 << 10 << rng.u8(..4));
    }
    if rng.u8(..10) == 0 {
        limits.max_flows = rng.usize(1..3);
    }
    limits
}

fn draw_steps(rng: &mut Rng) -> u64 {
    (rng.f64() * 8.0).exp2() as u64 - 1
}

pub fn pick<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}
