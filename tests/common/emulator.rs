//! Changes to an emulated path while traffic crosses it.

use longhaul::lab::emulator::Emulator;
use longhaul::lab::path::Path;

pub trait EmulatorExt {
    /// Packets that are under way are not affected.
    fn change(&self, path: &Path);
}

impl EmulatorExt for Emulator {
    fn change(&self, path: &Path) {
        self.outbound.state.lock().link.change(path.outbound());
        self.inbound.state.lock().link.change(path.inbound());
    }
}
