//! What the roles of one run share, and the ways to wait for the target.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::{Abort, FlowResult};
use crate::lab::Lab;
use crate::stack::{CallGuard, Recorder, Resolver, Scope, Sockets, is_sip_port, listen_for};
use crate::trace::Role;

/// How many SIP ports are used before one may come again.
const RECENT_PORTS: usize = 2000;

/// How often the guard is asked whether calling may go on.
const GUARD_POLL: Duration = Duration::from_millis(2);

/// How the registrations of a run have gone so far. A hint must not blame a setting that has worked.
#[derive(Default)]
pub struct History {
    pub has_normal_grant: Cell<bool>,
    pub has_emergency_grant: Cell<bool>,
    pub refusals_in_a_row: Cell<u32>,
}

impl History {
    pub fn has_grant(&self) -> bool {
        self.has_normal_grant.get() || self.has_emergency_grant.get()
    }
}

pub struct RunContext {
    pub lab: Lab,
    pub recorder: Rc<Recorder>,
    pub resolver: Rc<Resolver>,
    pub history: History,
    /// The roles' messages are changed on their way out, so a role may not know its own call by the responses.
    pub is_fuzzing: Cell<bool>,
    /// This run has lost a message.
    was_lossy: Cell<bool>,
    /// A core still holds the registrations of earlier cases, so these are not used again.
    recent_ports: RefCell<VecDeque<u16>>,
}

impl RunContext {
    /// Wherever imsos plays the PSAP, the calls of its roles are guarded.
    pub fn new(lab: Lab, target: Role) -> Rc<Self> {
        let (recorder, resolver) = (Recorder::new(target), Resolver::new(&lab));
        let context = Self::on(recorder, resolver, lab);
        context.guard_calls(Scope::Emergency);
        context
    }

    fn on(recorder: Rc<Recorder>, resolver: Rc<Resolver>, lab: Lab) -> Rc<Self> {
        Rc::new(Self {
            is_fuzzing: Cell::new(false),
            lab,
            recorder,
            resolver,
            history: Default::default(),
            was_lossy: Default::default(),
            recent_ports: Default::default(),
        })
    }

    /// The same run, for another subscriber.
    pub fn for_lab(&self, lab: Lab) -> Rc<Self> {
        let context = Self::on(self.recorder.clone(), self.resolver.clone(), lab);
        context.is_fuzzing.set(self.is_fuzzing.get());
        context
    }

    pub fn guard_calls(&self, scope: Scope) {
        if self.lab.own_psap().is_some() {
            self.recorder.set_guard(CallGuard::new(&self.lab, scope));
        }
    }

    /// Runs `work` under the guard, which cuts it short as soon as a call has gone astray. A call that is in doubt
    /// when the work is done is waited for.
    pub async fn guarded<T>(&self, work: impl Future<Output = FlowResult<T>>) -> FlowResult<T> {
        let whole = async {
            let end = work.await;
            while self.recorder.with_guard(CallGuard::deadline).flatten().is_some() {
                listen_for(GUARD_POLL).await;
            }
            end
        };
        let end = tokio::select! {
            biased;
            reason = self.recorder.alarm() => return Err(Abort::StopRun(reason)),
            end = whole => end,
        };
        let alarm = self.recorder.with_guard(|guard| guard.alarm(Instant::now()).map(str::to_owned)).flatten();
        alarm.map_or(end, |reason| Err(Abort::StopRun(reason)))
    }

    /// Whether the guard lets a further call be placed now.
    pub fn may_call(&self) -> bool {
        self.recorder.with_guard(|guard| guard.allows_calls(Instant::now())).unwrap_or(true)
    }

    pub async fn until_calls_are_allowed(&self) {
        while !self.may_call() {
            listen_for(GUARD_POLL).await;
        }
    }

    /// The address of this machine that `peer` is reached from. Nothing is sent.
    pub fn address_towards(peer: SocketAddr) -> FlowResult<IpAddr> {
        let any = if peer.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
        let local =
            UdpSocket::bind((any, 0)).and_then(|socket| socket.connect(peer).and_then(|()| socket.local_addr()));
        local.map(|local| local.ip()).map_err(|error| Abort::StopRun(format!("{peer} cannot be reached: {error}")))
    }

    pub(super) fn sockets(&self, address: SocketAddr) -> io::Result<Sockets> {
        let mut recent = self.recent_ports.borrow_mut();
        let sockets = Sockets::bind(address, |port| is_sip_port(port) && !recent.contains(&port))?;
        recent.push_front(sockets.local.port());
        recent.truncate(RECENT_PORTS);
        Ok(sockets)
    }

    /// Waits for the target to bring `condition` about.
    pub async fn expect<T>(&self, what: &str, condition: impl FnMut() -> Option<T>) -> FlowResult<T> {
        self.expect_within(self.lab.timers.wait, what, condition).await
    }

    /// The time starts again after each wait that the target has asked for.
    pub async fn expect_within<T>(
        &self,
        limit: Duration,
        what: &str,
        mut condition: impl FnMut() -> Option<T>,
    ) -> FlowResult<T> {
        let mut left = limit;
        while !left.is_zero() {
            if let Some(value) = self.recorder.within(left, &mut condition).await {
                return Ok(value);
            }
            left = (self.recorder.put_off_until() + limit).saturating_duration_since(Instant::now());
        }
        Err(Abort::Timeout(format!("no {what} in {}", humantime::format_duration(limit))))
    }

    /// Waits until the target has had its whole time for the latest message of our roles.
    pub async fn wait_out(&self) {
        let trace = self.recorder.snapshot();
        let latest = trace
            .without_retransmissions()
            .filter(|entry| !trace.under_test.contains(&entry.from))
            .last()
            .map_or(Duration::ZERO, |entry| entry.at);
        listen_for((latest + self.lab.timers.wait).saturating_sub(trace.end)).await;
    }

    /// Waits until the latest message is `settle` old, for any that it has overtaken.
    pub async fn linger(&self) {
        let latest = self.recorder.read(|trace| trace.entries.last().map_or(Duration::ZERO, |entry| entry.at));
        listen_for((latest + self.lab.timers.settle).saturating_sub(self.recorder.elapsed())).await;
    }

    /// Gives the target a moment to take in what has happened.
    pub async fn breathe(&self) {
        tokio::time::sleep(self.lab.timers.settle).await;
    }

    /// Whether this run has lost a message so far. It is remembered from case to case.
    pub fn is_lossy(&self) -> bool {
        self.was_lossy.set(self.was_lossy.get() || self.recorder.read(|trace| trace.shows_loss(self.lab.timers.t1)));
        self.was_lossy.get()
    }

    /// Lets `look` watch for something forbidden that the target would send within `time`, and for its repeats.
    pub async fn watch<T>(
        &self,
        time: Duration,
        look: impl AsyncFn(Duration) -> FlowResult<Option<T>>,
    ) -> FlowResult<Option<T>> {
        let for_repeats = || self.lab.timers.for_repeats(self.is_lossy());
        let planned = for_repeats();
        match (look(time + planned).await?, for_repeats() - planned) {
            // The first loss of the run has shown meanwhile.
            (None, more) if !more.is_zero() => look(more).await,
            (seen, _) => Ok(seen),
        }
    }

    /// Listens for something forbidden that needs no answer from the flow.
    pub async fn listen(&self, time: Duration) -> FlowResult {
        let sleep = async |limit| {
            listen_for(limit).await;
            Ok(None::<()>)
        };
        self.watch(time, sleep).await.map(drop)
    }

    /// Listens for what a core must not send now.
    pub async fn settle(&self) -> FlowResult {
        self.listen(self.lab.timers.settle).await
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;
    use crate::stack::block_on;

    /// The first loss shows after `lost_after` looks. T1 is 500 ms.
    #[rstest]
    #[case::no_loss("", 9, &[3800])]
    #[case::earlier_loss("", 0, &[15_800])]
    #[case::loss_meanwhile("", 1, &[3800, 12_000])]
    #[case::as_the_lab_says("repeats = 1", 0, &[800])]
    #[case::none("repeats = 0", 1, &[300])]
    fn a_watch_takes_in_more_repeats_once_a_message_is_lost(
        #[case] timers: &str,
        #[case] lost_after: usize,
        #[case] expected: &[u128],
    ) {
        let (context, looks) =
            (RunContext::new(Lab::minimal(&format!("[timers]\n{timers}")), Role::Core), RefCell::new(vec![]));
        context.was_lossy.set(lost_after == 0);
        let look = async |limit: Duration| {
            looks.borrow_mut().push(limit.as_millis());
            context.was_lossy.set(looks.borrow().len() >= lost_after);
            Ok(None::<()>)
        };
        assert_eq!(block_on(context.watch(context.lab.timers.settle, look)).unwrap(), Ok(None));
        assert_eq!(looks.take(), expected);
    }
}
