// Asking the worker the same thing every second.

const PAUSE_MS = 1000;
const LATE_MS = 1000;
const GIVE_UP_MS = 15000;

// The answer's `data` is its JSON, and its `words` are its plain text. It is null if none came that can be read.
async function answerTo(url, options) {
  try {
    const reply = await fetch(url, options);
    if (reply.ok) return { status: reply.status, data: await reply.json() };
    const isText = reply.headers.get("Content-Type")?.startsWith("text/plain");
    return { status: reply.status, words: isText ? await reply.text() : `The server answers with status ${reply.status}.` };
  } catch {
    return null;
  }
}

// `onSilence` is called when a request fails, and as soon as its answer is late. A late answer is still taken.
// The function that is returned stops the polling, and neither callback is called after it.
function poll(url, headers, onAnswer, onSilence) {
  let isStopped = false;
  let request, late, next;

  async function ask() {
    request = new AbortController();
    late = setTimeout(onSilence, LATE_MS);
    const givingUp = setTimeout(() => request.abort(), GIVE_UP_MS);
    const answer = await answerTo(url, { headers, signal: request.signal });
    clearTimeout(late);
    clearTimeout(givingUp);
    if (isStopped) return;
    next = setTimeout(ask, PAUSE_MS);
    if (answer) onAnswer(answer);
    else onSilence();
  }

  ask();
  return () => {
    isStopped = true;
    clearTimeout(late);
    clearTimeout(next);
    request.abort();
  };
}
