//! Segments written much as packetdrill writes them: `F. 0:1000 ack 5 win 9 ts 1 2 sack 7:8`.
//!
//! The flags are `S`, `F`, `R`, `E` (ECE), `W` (CWR) and `.` (ACK). Numbers count from each
//! stream's first byte, so a SYN is at -1. What is expected leaves out the window and the
//! timestamp where they do not matter.

use smoltcp::wire::TcpSeqNumber;

use longhaul::wire::{Ecn, Flags, Segment, Timestamp};

/// The numbers on the wire of the first bytes of a segment's own stream and the opposite one.
#[derive(Debug, Clone, Copy)]
pub struct Origins {
    pub own: u32,
    pub opposite: u32,
}

impl Origins {
    pub fn reversed(self) -> Self {
        Self {
            own: self.opposite,
            opposite: self.own,
        }
    }

    pub fn read(self, text: &str) -> Segment {
        let mut words = text.split_whitespace().peekable();
        let flags = words.next().expect("flags");
        let (start, end) = span(words.next().expect("a sequence number"));
        let mut segment = Segment {
            seq: TcpSeqNumber(self.own.wrapping_add(start) as i32),
            len: end.wrapping_sub(start),
            flags: Flags {
                syn: flags.contains('S'),
                fin: flags.contains('F'),
                rst: flags.contains('R'),
                ece: flags.contains('E'),
                cwr: flags.contains('W'),
                ack: flags.contains('.'),
                psh: flags.contains('P'),
            },
            window: u16::MAX,
            ..Segment::default()
        };
        let opposite = |number| self.opposite.wrapping_add(number);
        while let Some(word) = words.next() {
            let mut number = || span(words.next().expect("a number")).0;
            match word {
                "ack" => segment.ack = TcpSeqNumber(opposite(number()) as i32),
                "win" => segment.window = number() as u16,
                "ts" => {
                    segment.timestamp = Some(Timestamp {
                        value: number(),
                        echo: number(),
                    })
                }
                "ce" => segment.ecn = Ecn::Congested,
                "sack" => {
                    let mut block = || words.next_if(|word| word.contains(':')).map(span);
                    segment.sack =
                        [(); 3].map(|()| block().map(|(a, b)| (opposite(a), opposite(b))));
                }
                _ => panic!("{word:?} in {text:?}"),
            }
        }
        segment
    }

    /// Writes `segment` with the optional fields that `like` has.
    pub fn write(self, segment: &Segment, like: &str) -> String {
        let Flags {
            syn,
            fin,
            rst,
            ece,
            cwr,
            ack,
            ..
        } = segment.flags;
        let letters = [syn, fin, rst, ece, cwr, ack]
            .into_iter()
            .zip("SFREW.".chars());
        let mut text: String = letters
            .filter_map(|(set, letter)| set.then_some(letter))
            .collect();
        let start = segment.seq.0.wrapping_sub(self.own as i32);
        let opposite = |number: u32| number.wrapping_sub(self.opposite) as i32;
        text += &format!(" {start}");
        if segment.len > 0 {
            text += &format!(":{}", start + segment.len as i32);
        }
        if ack {
            text += &format!(" ack {}", opposite(segment.ack.0 as u32));
        }
        if like.contains("win") {
            text += &format!(" win {}", segment.window);
        }
        if let Some(Timestamp { value, echo }) = segment.timestamp.filter(|_| like.contains("ts")) {
            text += &format!(" ts {value} {echo}");
        }
        for (index, &(left, right)) in segment.sack.iter().flatten().enumerate() {
            let lead = if index == 0 { " sack" } else { "" };
            text += &format!("{lead} {}:{}", opposite(left), opposite(right));
        }
        text
    }

    #[track_caller]
    pub fn compare(self, sent: &[Segment], expected: &[&str]) {
        let like = |index: usize| expected.get(index).copied().unwrap_or("");
        let sent: Vec<_> = sent
            .iter()
            .enumerate()
            .map(|(i, s)| self.write(s, like(i)))
            .collect();
        assert_eq!(sent, expected);
    }
}

fn span(word: &str) -> (u32, u32) {
    let (start, end) = word.split_once(':').unwrap_or((word, word));
    let number = |text: &str| text.parse::<i64>().expect("a number") as u32;
    (number(start), number(end))
}
