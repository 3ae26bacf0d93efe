//! Keeps the tasks that one edit wakes on one thread.
//!
//! A keystroke wakes its writer's connection, the room, and then each reader's connection. The
//! runtime would rouse a second thread for the readers, which costs more than their writes do. So
//! an enlisted task that is woken by another follows it in a *convoy*, which is one task to the
//! runtime. A larger crowd still spreads over all threads, a convoy at a time.

use std::{cell::RefCell, collections::VecDeque, mem};

use async_task::{Builder, Runnable, ScheduleInfo, Task, WithInfo};
use tokio::{runtime::Handle, task::coop};

/// How many tasks a convoy runs, and how many wait in it, before the runtime has a say again.
pub(crate) const LENGTH: usize = 8;

type Followers = VecDeque<Runnable>;

thread_local! {
    /// The tasks behind the running one. `None` on a thread that runs no convoy.
    static FOLLOWERS: RefCell<Option<Followers>> = const { RefCell::new(None) };
}

/// Starts `future`. To drop what is returned cancels it, and to await that passes on its panic.
pub(crate) fn enlist<F: Future<Output: Send> + Send + 'static>(future: F) -> Task<F::Output> {
    let runtime = Handle::current();
    let schedule = move |task, info: ScheduleInfo| {
        let leaving = FOLLOWERS.with_borrow_mut(|followers| match followers {
            // One that has woken itself wants others to have a turn.
            Some(followers) if !info.woken_while_running => {
                let full = (followers.len() == LENGTH).then(|| mem::take(followers));
                followers.push_back(task);
                full
            }
            _ => Some(line_up(task)),
        });
        dispatch(&runtime, leaving);
    };
    let (first, task) = Builder::new().propagate_panic(true).spawn(|()| future, WithInfo(schedule));
    first.schedule();
    task
}

/// Lets the tasks behind this one go ahead on any thread, since it has more to do.
pub(crate) fn let_pass() {
    send_off(FOLLOWERS.with_borrow_mut(|followers| followers.as_mut().map(mem::take)));
}

/// Runs long `work` here, while other threads take over this one's tasks and sockets.
pub(crate) fn block<T>(work: impl FnOnce() -> T) -> T {
    send_off(FOLLOWERS.take());
    #[expect(clippy::disallowed_methods, reason = "nothing is left waiting behind this task")]
    tokio::task::block_in_place(work)
}

fn line_up(first: Runnable) -> Followers {
    let mut tasks = Followers::with_capacity(LENGTH);
    tasks.push_back(first);
    tasks
}

fn send_off(tasks: Option<Followers>) {
    if tasks.as_ref().is_some_and(|tasks| !tasks.is_empty()) {
        dispatch(&Handle::current(), tasks);
    }
}

fn dispatch(runtime: &Handle, tasks: Option<Followers>) {
    tasks.map(|tasks| runtime.spawn(async { run(tasks) }));
}

fn run(tasks: Followers) {
    FOLLOWERS.set(Some(tasks));
    for _ in 0..LENGTH {
        let next = FOLLOWERS.with_borrow_mut(|followers| followers.as_mut()?.pop_front());
        // All share one budget. Without any, the next could only be put off again.
        if next.map(Runnable::run).is_none() || !coop::has_budget_remaining() {
            break;
        }
    }
    send_off(FOLLOWERS.take());
}

#[cfg(test)]
mod tests {
    use std::{
        future::{pending, poll_fn},
        panic::AssertUnwindSafe,
        sync::{Arc, mpsc},
        task::Poll,
        time::Duration,
    };

    use futures_util::{FutureExt, future::join_all};
    use tokio::sync::oneshot;

    use super::*;

    const PATIENCE: Duration = Duration::from_secs(60);

    /// Starts tasks from within a convoy, and counts the runtime's tasks that they took.
    async fn convoys_for(count: usize) -> usize {
        let start = move || (0..count).map(|_| enlist(async { tokio::task::id() }));
        let mut ids = enlist(async move {
            let own = tokio::task::id();
            [join_all(start()).await, vec![own]].concat()
        })
        .await;
        ids.sort_by_key(ToString::to_string);
        ids.dedup();
        ids.len()
    }

    #[tokio::test]
    async fn a_few_tasks_follow_their_waker_and_a_crowd_is_split() {
        assert_eq!(convoys_for(3).await, 1);
        assert!(convoys_for(10 * LENGTH).await > 10);
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn nothing_waits_behind_a_task_that_blocks() {
        let blocker = enlist(async {
            let (tell, told) = mpsc::channel();
            let start = |tell: mpsc::Sender<()>| enlist(async move { tell.send(()) });
            let _before = start(tell.clone());
            block(|| {
                let _meanwhile = start(tell);
                [told.recv_timeout(PATIENCE), told.recv_timeout(PATIENCE)]
            })
        });
        assert_eq!(blocker.await, [Ok(()), Ok(())]);
    }

    #[tokio::test]
    async fn a_task_that_keeps_waking_itself_starves_no_other() {
        let (tell, mut told) = oneshot::channel();
        let mut turns = 0;
        let busy = enlist(poll_fn(move |task| {
            turns += 1;
            task.waker().wake_by_ref();
            if told.try_recv().is_ok() { Poll::Ready(turns) } else { Poll::Pending }
        }));
        tokio::spawn(async { tell.send(()) });
        assert_eq!(busy.await, 2);
    }

    #[tokio::test]
    async fn a_panic_reaches_its_own_task_alone() {
        let leader = enlist(async {
            let (failing, next) = (enlist(async { panic!("planted") }), enlist(async { 7 }));
            (AssertUnwindSafe(failing).catch_unwind().await.is_err(), next.await)
        });
        assert_eq!(leader.await, (true, 7));
    }

    #[test]
    fn the_end_of_the_runtime_drops_what_is_enlisted() {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let (held, (tell, told)) = (Arc::new(()), mpsc::channel());
        let own = Arc::clone(&held);
        runtime.spawn(async {
            enlist(async move {
                let _own = own;
                tell.send(()).unwrap();
                pending::<()>().await
            })
            .await
        });
        told.recv_timeout(PATIENCE).unwrap();
        drop(runtime);
        assert_eq!(Arc::strong_count(&held), 1);
    }
}
