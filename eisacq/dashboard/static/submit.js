// The dialog that checks a plan, and then starts it or queues it.
import { askLab } from "./api.js";
import { element, setText } from "./dom.js";
import { notice } from "./status.js";
import { facts } from "./table.js";

const dialog = document.getElementById("submission");
const form = dialog.querySelector("form");
const { plan, cell, at, check, start, dismiss } = form.elements;
const result = document.getElementById("checked");
let station = "";
let checked = null;

const order = () => ({ plan: plan.value, station, cell_id: cell.value.trim(), at: at.value ? new Date(at.value) : null });
const say = (level, text) => result.replaceChildren(notice({ level, text }));

function forgetCheck() {
  checked = null;
  start.hidden = true;
  result.replaceChildren();
}

export async function openSubmission(name) {
  station = name;
  form.reset();
  // A plan chosen from the last list would change to the first one when the new list arrives.
  plan.replaceChildren();
  forgetCheck();
  setText(dialog.querySelector("h2"), `A plan for station ${name}`);
  dialog.showModal();
  try {
    const { plans, folder } = await askLab("plans");
    if (plan.options.length) return; // an earlier opening was answered late, and its list is in use
    plan.replaceChildren(...plans.map((each) => element("option", { value: each }, each)));
    if (!plans.length) say("info", `There are no plans in ${folder}. Put plan files there.`);
  } catch (error) {
    say("danger", error.message);
  }
}

form.oninput = forgetCheck;
dismiss.onclick = () => dialog.close();

form.onsubmit = async (event) => {
  event.preventDefault();
  const asked = order();
  const isStale = () => JSON.stringify(asked) !== JSON.stringify(order());
  forgetCheck();
  say("info", "Checking the plan…");
  check.disabled = true;
  try {
    const answer = await askLab("check", asked);
    if (!isStale()) showCheck(answer, asked);
  } catch (error) {
    if (!isStale()) say("danger", error.message);
  }
  check.disabled = false;
};

function showCheck({ facts: rows, warnings, waitingFor, checked: fingerprint }, asked) {
  checked = { ...asked, checked: fingerprint };
  result.replaceChildren(
    facts(rows),
    ...warnings.map((text) => notice({ level: "warning", text })),
    notice({ level: "info", text: `No mistakes found.${waitingFor ? ` The run will wait for ${waitingFor}.` : ""}` }),
  );
  setText(start, waitingFor ? "Queue" : "Start");
  start.hidden = false;
}

start.onclick = async () => {
  const sent = checked;
  forgetCheck();
  say("info", "Handing the plan to the lab…");
  try {
    await askLab("submit", sent);
    dialog.close();
  } catch (error) {
    say("danger", error.message);
  }
};
