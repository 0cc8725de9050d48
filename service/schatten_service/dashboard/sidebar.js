// The list of matrices, with a search. A link keeps its node and its place as the counts change, so no click is lost.

import { compact, counted, whole } from "./format.js";
import { link } from "./place.js";
import { html, useEvent, useLayoutEffect, useRef, useState } from "./ui.js";

const LISTED = 200;

function Line({ matrix: { name, updates, open }, isChosen, isFaulty }) {
  return html`
    <li>
      <a href=${link({ name })} aria-current=${isChosen ? "page" : null}>
        <span class="name">${name}</span>
        <small>${counted(updates, "update", compact)}</small>
        ${isFaulty ? html`<span class="count">fault</span>`
          : open > 0 && html`<span class="count" title="Open incidents" aria-label=${counted(open, "open incident")}>${open}</span>`}
      </a>
    </li>`;
}

/** Returns the matrices that have the text in their names: one of just that name first, and then those that begin with it. */
function matching(matrices, text) {
  const sought = text.toLowerCase();
  const rank = ({ name }) => [name === text, name.toLowerCase() === sought, name.toLowerCase().startsWith(sought), true].indexOf(true);
  return matrices.filter(({ name }) => name.toLowerCase().includes(sought)).toSorted((one, other) => rank(one) - rank(other));
}

export function Sidebar({ matrices, stopped, chosen }) {
  const [search, setSearch] = useState("");
  const [isOpen, setOpen] = useState(false); // on a narrow screen
  const field = useRef();
  const found = matching(matrices, search.trim());
  const faulty = new Set(stopped.map(({ matrix }) => matrix));

  useLayoutEffect(() => setOpen(false), [chosen]);
  useEvent(window, "keydown", (event) => {
    if (event.key !== "/" || event.target.closest("input, select, dialog")) return;
    event.preventDefault();
    field.current.focus();
  });
  const openFirst = (event) => {
    event.preventDefault();
    if (found.length) location.hash = link({ name: found[0].name });
  };
  return html`
    <nav aria-label="Matrices" class=${isOpen ? "open" : ""}>
      <div class="row">
        <a id="to-home" href="#" aria-current=${chosen ? null : "page"}>All incidents</a>
        <button id="menu" aria-expanded=${isOpen} onClick=${() => setOpen(!isOpen)}>Matrices (${whole(matrices.length)})</button>
      </div>
      <form role="search" onSubmit=${openFirst}>
        <input id="search" ref=${field} type="search" aria-label="Find a matrix" placeholder="Find a matrix" autocomplete="off"
          value=${search} onInput=${({ target }) => setSearch(target.value)} />
      </form>
      <ul id="matrices">
        ${found.slice(0, LISTED).map((matrix) => html`
          <${Line} key=${matrix.name} matrix=${matrix} isChosen=${matrix.name === chosen} isFaulty=${matrix.error || faulty.has(matrix.name)} />`)}
      </ul>
      ${found.length > LISTED && html`<small>${whole(found.length - LISTED)} more: search for them.</small>`}
      ${!found.length && search && html`<small>No matrix has that in its name.</small>`}
    </nav>`;
}
