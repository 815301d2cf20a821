//! From findings to the verdict of a case, and from those to the verdict of a run.

mod case_info;
mod cause;
mod coverage;
mod decide;
mod figures;
mod outcome;
mod routing;
mod run;
#[cfg(test)]
mod tests;

pub use case_info::{CaseInfo, matches};
pub use cause::Cause;
pub use coverage::{Coverage, MessageCoverage, Tally};
pub use decide::{Confidence, Evidence, Policy, decide};
pub use figures::{Figures, Percentiles};
pub use outcome::{Outcome, Verdict, WeighedFinding};
pub use routing::{NO_CENTRE, NO_VERDICT, PlottedRow, Routing, RowCounts, WrongRow, centre_case_id, row_place};
pub use run::{NOT_RUN, Run};
