//! Recognises a reduction that was needless, and keeps the controller from before it.

use crate::congestion::Controller;
use crate::tcp::timestamps::is_older;
use crate::tcp::{Offset, Span};

#[derive(Debug)]
pub struct Undo {
    pub controller: Box<dyn Controller>,
    /// The losses that the reduction answers lie here.
    span: Span,
    /// Retransmitted bytes that no D-SACK has yet shown to be duplicates.
    unexplained: u64,
    any_repeated: bool,
    /// The start and the TSval of the first retransmission, until its ACK comes.
    first_repeat: Option<(Offset, u32)>,
}

impl Undo {
    pub fn new(controller: Box<dyn Controller>, span: Span) -> Self {
        Self {
            controller,
            span,
            unexplained: 0,
            any_repeated: false,
            first_repeat: None,
        }
    }

    pub fn on_retransmit(&mut self, span: &Span, tsval: Option<u32>) {
        if !self.any_repeated {
            self.first_repeat = tsval.map(|tsval| (span.start, tsval));
        }
        self.any_repeated = true;
        self.unexplained += span.end - span.start;
    }

    /// Some retransmission has not yet been reported as a duplicate.
    pub fn awaits_dsack(&self) -> bool {
        self.unexplained > 0
    }

    /// RFC 3708: true once every retransmission has been reported as a duplicate.
    pub fn on_dsack(&mut self, block: &Span) -> bool {
        let end = block.end.min(self.span.end);
        let overlap = end.saturating_sub(block.start.max(self.span.start));
        self.unexplained = self.unexplained.saturating_sub(overlap);
        overlap > 0 && self.any_repeated && self.unexplained == 0
    }

    /// RFC 3522: true if the ACK for the first retransmission echoes a time before it. Our TSvals
    /// are borrowed and may stand still, which can hide a needless retransmission but not feign one.
    pub fn on_advance(&mut self, acked: &Span, echo: Option<u32>) -> bool {
        let Some((start, tsval)) = self.first_repeat.take_if(|(start, _)| *start < acked.end)
        else {
            return false;
        };
        // Behind an earlier hole, the echo is that of the segment which filled the hole.
        start == acked.start && echo.is_some_and(|echo| echo != 0 && is_older(echo, tsval))
    }
}
