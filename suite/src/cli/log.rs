//! `-v`: what the roles send, receive and drop, on standard error as it happens.

use std::time::Instant;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::{Writer, debug_fn};
use tracing_subscriber::prelude::*;

use crate::report::{visible, visible_lines};

/// With no `-v`, only warnings are shown. One shows a line for each message, and two show each message whole.
pub fn start(verbosity: u8) {
    let level = match verbosity {
        0 => Level::WARN,
        1 => Level::INFO,
        _ => Level::DEBUG,
    };
    let began = Instant::now();
    // Every field may hold a target's text, which must not reach the terminal as it is.
    let fields = debug_fn(move |writer: &mut Writer, field, value| match (field.name(), verbosity) {
        ("bytes", _) => writer.write_str(&visible_lines(format!("{value:?}").as_bytes())),
        (_, 0) => write!(writer, "warning: {}", visible(format!("{value:?}"))),
        _ => write!(writer, "{:8.3} {}", began.elapsed().as_secs_f64(), visible(format!("{value:?}"))),
    });
    let lines = tracing_subscriber::fmt::layer()
        .fmt_fields(fields)
        .without_time()
        .with_level(false)
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(std::io::stderr);
    tracing_subscriber::registry().with(lines).with(Targets::new().with_target("imsos", level)).init();
}
