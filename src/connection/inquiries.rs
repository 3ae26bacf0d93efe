//! Questions about a connection's rights that take time: first answers, and their lapses.

use std::task::{Context, Poll};

use futures_util::{
    FutureExt, StreamExt,
    future::{AbortHandle, Abortable, BoxFuture, abortable},
    stream::FuturesUnordered,
};

pub(crate) struct Inquiries<T>(Option<FuturesUnordered<Abortable<BoxFuture<'static, T>>>>);

/// Dropping it withdraws the question, whose answer then never comes.
pub(crate) struct Interest(AbortHandle);

impl<T> Inquiries<T> {
    /// It allocates nothing until it is used, and a gateway without credentials never uses it.
    pub(crate) fn new() -> Self {
        Self(None)
    }

    /// The task must call [`Self::poll`] before it next sleeps.
    pub(crate) fn ask(&mut self, answer: impl Future<Output = T> + Send + 'static) -> Interest {
        let (answer, handle) = abortable(answer.boxed());
        self.0.get_or_insert_default().push(answer);
        Interest(handle)
    }

    pub(crate) fn poll(&mut self, task: &mut Context<'_>) -> Option<T> {
        loop {
            match self.0.as_mut()?.poll_next_unpin(task) {
                Poll::Ready(Some(Ok(answer))) => return Some(answer),
                Poll::Ready(Some(Err(_withdrawn))) => {}
                Poll::Ready(None) | Poll::Pending => return None,
            }
        }
    }
}

impl Drop for Interest {
    fn drop(&mut self) {
        self.0.abort();
    }
}
