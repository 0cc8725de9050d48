// The small parts of every screen. Preact makes each string a text node, so a user's key never becomes markup.

import { useEffect, useLayoutEffect, useRef, useState } from "./vendor/hooks.js";
import htm from "./vendor/htm.js";
import { h } from "./vendor/preact.js";

export { useEffect, useLayoutEffect, useRef, useState };
export const html = htm.bind(h);

/** Calls the latest `listener` for each such event, while the component lives. */
export function useEvent(target, type, listener) {
  const latest = useRef();
  latest.current = listener;
  useLayoutEffect(() => {
    const call = (event) => latest.current(event);
    target.addEventListener(type, call);
    return () => target.removeEventListener(type, call);
  }, []);
}

/** When the focused element goes, the focus moves to the nearest one around it that stays, and not to the page's top. */
export function keepFocus() {
  let around = [];
  addEventListener("focusin", (event) => (around = event.composedPath().filter((one) => one instanceof HTMLElement)));
  new MutationObserver(() => {
    if (!around.length || around[0].isConnected || document.activeElement !== document.body) return;
    const kept = around.find((one) => one.isConnected && one.closest("main, dialog, nav")) ?? document.querySelector("main");
    if (kept?.tabIndex < 0) kept.tabIndex = -1;
    kept?.focus({ preventScroll: true });
  }).observe(document.body, { childList: true, subtree: true });
}

const JOINED = String.raw`[\p{Script_Extensions=Arabic}\p{Script=Syriac}\p{Script=Nko}\p{Script=Mongolian}\p{Script=Myanmar}\p{Script=Khmer}\u0900-\u0dff]`;
const EMOJI = String.raw`[\p{Extended_Pictographic}\p{Emoji_Modifier}]`;
const IN_A_WORD = String.raw`(?<=${JOINED})(?<=[\p{L}\p{M}])[\u200c\u200d]|(?<=${EMOJI}\ufe0f?)\u200d(?=${EMOJI})|\u{1f3f4}[\u{e0061}-\u{e007a}]{5}\u{e007f}`;
const HIDDEN = new RegExp(String.raw`${IN_A_WORD}|([\p{C}\p{Zl}\p{Zp}])`, "gu");

/** Escapes characters that are invisible or that change the direction of text, but for those that shape a word or an emoji. */
export const visible = (text) => `${text}`.replace(HIDDEN, (found, hidden) => (hidden ? `\\u{${hidden.codePointAt(0).toString(16)}}` : found));

export const Key = ({ of }) => (of === null ? html`<i class="muted">name not known</i>` : html`<bdi class="key">${visible(of)}</bdi>`);

export const Card = ({ id, title, aside, children }) => html`
  <section id=${id} class="card" aria-label=${typeof title === "string" ? title : null}>
    <div class="heading"><h2>${title}</h2>${aside && html`<div class="row">${aside}</div>`}</div>
    ${children}
  </section>`;

export const Refusal = ({ error }) => error && html`<p class="refusal" role="alert">${visible(error.message ?? error)}</p>`;

/** The placeholder for an answer that is loading or has failed. */
export const Awaited = ({ error }) =>
  error ? html`<p class=${error.status === 422 ? "muted" : "refusal"}>${visible(error.message)}</p>` : html`<p class="loading">Loading…</p>`;

/** Dims what was made under a matrix's former settings, and says so. */
export const Judged = ({ isOutdated, children }) => html`
  ${isOutdated && html`<p class="doubt outdated" role="status">The settings have changed. This is out of date until the windows have been judged again.</p>`}
  <div class=${isOutdated ? "stack old" : "stack"}>${children}</div>`;

export const Table = ({ heads, rows }) => html`
  <table>
    <thead><tr>${heads.map((head) => html`<th scope="col">${head}</th>`)}</tr></thead>
    <tbody>${rows.map((cells) => html`<tr>${cells.map((cell) => html`<td>${cell}</td>`)}</tr>`)}</tbody>
  </table>`;

export const Field = ({ label, hint, value, onValue, ...input }) => html`
  <label class="field">
    <span>${label}</span>
    <input value=${value} onInput=${({ target }) => onValue(target.value)} autocomplete="off" ...${input} />
    ${hint && html`<small>${hint}</small>`}
  </label>`;

export const Choice = ({ label, value, onValue, options, inline, ...select }) => html`
  <label class=${inline ? "inline" : "field"}>
    <span>${label}</span>
    <select value=${value} onChange=${({ target }) => onValue(target.value)} ...${select}>
      ${options.map(([own, text]) => html`<option key=${own} value=${own}>${text ?? own}</option>`)}
    </select>
  </label>`;

export const Check = ({ label, type = "checkbox", checked, onValue, ...input }) => html`
  <label class="check">
    <input type=${type} checked=${checked} onChange=${({ target }) => onValue(target.checked)} ...${input} />
    <span>${label}</span>
  </label>`;

/** A modal form. Only its middle scrolls, so a refusal at the top and the buttons at the bottom are always in view. */
export function Dialog({ id, title, notice, actions, onSubmit, onClose, children }) {
  const dialog = useRef();
  useLayoutEffect(() => {
    const [own, opener] = [dialog.current, document.activeElement];
    own.showModal();
    return () => {
      own.close();
      opener?.focus();
    };
  }, []);
  const instead = (action) => (event) => {
    event.preventDefault();
    action();
  };
  return html`
    <dialog id=${id} ref=${dialog} aria-labelledby="${id}-title" onCancel=${instead(onClose)}
      onClose=${({ target }) => target.isConnected && target.showModal()}>
      <form onSubmit=${instead(onSubmit)}>
        <div class="stack"><h2 id="${id}-title">${title}</h2>${notice}</div>
        <div class="stack body">${children}</div>
        <div class="row actions">${actions}</div>
      </form>
    </dialog>`;
}

/** Runs a request for a dialog, and keeps its error. */
export function useAttempt(work) {
  const [state, setState] = useState({});
  function attempt() {
    if (state.isBusy) return;
    setState({ isBusy: true });
    work().catch((error) => setState({ error }));
  }
  return { ...state, attempt };
}

/** Says how an action ended, in a corner that is always in view. `action` is a label and a function. */
export const announce = (text, { failed, action } = {}) => dispatchEvent(new CustomEvent("notice", { detail: { text, failed, action } }));
export const announceError = (error) => announce(error.message, { failed: true });

export function Notice() {
  const [notice, setNotice] = useState();
  useEvent(window, "notice", ({ detail }) => setNotice(detail));
  useEffect(() => {
    const timer = notice && !notice.failed && !notice.action && setTimeout(setNotice, 10_000);
    return () => clearTimeout(timer);
  }, [notice]);
  const act = () => {
    setNotice();
    notice.action[1]();
  };
  return html`
    <div id="notice" role="status">
      ${notice && html`
        <div class=${notice.failed ? "row failed" : "row"}>
          <p>${visible(notice.text)}</p>
          ${notice.action && html`<button onClick=${act}>${notice.action[0]}</button>`}
          <button aria-label="Dismiss" onClick=${() => setNotice()}>×</button>
        </div>`}
    </div>`;
}
