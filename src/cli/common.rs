//! The flags that several commands share.

use clap::Args;

use crate::device::DeviceChoice;
use crate::io::console;
use crate::rule::Registry;
use crate::run::Request;
use crate::yaml::Override;

#[derive(Args)]
pub(super) struct Common {
    /// Override a dotted key of the spec with a YAML value; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE")]
    overrides: Vec<Override>,
    /// auto, cpu, cuda, cuda:N or mps [default: the spec's, else auto]
    #[arg(long)]
    device: Option<DeviceChoice>,
    /// Print no progress
    #[arg(long, short)]
    quiet: bool,
}

impl Common {
    /// Puts `--quiet` into effect, and passes the other flags on as overrides.
    pub fn request<'a>(&self, registry: &'a Registry) -> Request<'a> {
        console::set_quiet(self.quiet);
        let device = self.device.map(|to| Override { key: "device".into(), value: to.to_string() });
        Request::new(registry, self.overrides.iter().cloned().chain(device).collect())
    }
}
