//! Where the gateway's settings come from, at the start and at each reload.

use super::{Config, Document, Overrides, Problems, Variables};

/// The flags win over the variables, and those over the file.
#[derive(Debug, Clone)]
pub struct Source {
    variables: Variables,
    flags: Overrides,
}

impl Source {
    /// If the flags name no file, `LONGHAUL_CONFIG` may name one.
    pub fn new(mut variables: Variables, mut flags: Overrides) -> Self {
        let named = variables.take("config").map(|found| found.text.into());
        flags.config = flags.config.or(named);
        Self { variables, flags }
    }

    /// Whether there is no file, no variable and no flag.
    pub fn is_empty(&self) -> bool {
        self.variables.is_empty() && self.flags == Overrides::default()
    }

    pub fn load(&self) -> Result<Config, Problems> {
        let document = match &self.flags.config {
            Some(path) => Document::open(path)?,
            None => Document::parse("the command line", "")?,
        };
        // `config::ConfigBuilder` merges its layers before anything is checked, so it would hide a
        // file's `admin = 5` behind LONGHAUL_ADMIN_LISTEN and a bad value behind a flag, and its
        // values say only "the environment" where our errors name the variable. It also matches
        // keys as they are spelt and splits a variable's name at every separator, so
        // LONGHAUL_LIMITS_MAX_FLOWS would override neither `max_flows` nor `Max-Flows`.
        Config::read(document.under(self.variables.clone()), self.flags.clone())
    }

    pub fn load_again(&self) -> Result<Config, Problems> {
        // A pipe that has been read is empty, which would pass for a wish for the defaults.
        match &self.flags.config {
            Some(path) if path.metadata().is_ok_and(|found| !found.is_file()) => {
                let problem = "cannot be read twice; start with a regular file to reload it";
                Err(Problems::one(&path.display().to_string(), problem.into()))
            }
            _ => self.load(),
        }
    }
}
