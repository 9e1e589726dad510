import type { TargetedSubmitEvent } from "preact";
import { useRef, useState } from "preact/hooks";
import { Notice } from "../../ui/parts.js";
import type { Who } from "../../ui/words.js";
import type { CallerName } from "../callers.js";
import { ask, faultOf } from "./client.js";
import { Choice } from "./parts.js";

export interface KnownCaller extends Who {
  label: string;
  name: CallerName;
}

/** The callers of this page. Those that were added, and their tokens, are kept only in its memory. */
export interface CallerList {
  callers: KnownCaller[];
  takesTokens: boolean;
  add(caller: KnownCaller): void;
}

const WAYS = ["Type one in", "From a token"] as const;

export function AddCaller({ roster, onAdded }: { roster: CallerList; onAdded(index: number): void }) {
  const dialog = useRef<HTMLDialogElement>(null);
  const [way, setWay] = useState<(typeof WAYS)[number]>(WAYS[0]);
  const [fault, setFault] = useState<string>();
  const isTyped = way === WAYS[0];

  async function add(event: TargetedSubmitEvent<HTMLFormElement>) {
    event.preventDefault();
    const form = event.currentTarget;
    const field = (key: string) => String(new FormData(form).get(key) ?? "");
    const name = isTyped
      ? { actor: field("actor"), tenant: field("tenant"), context: field("context") }
      : { token: field("token") };
    const index = roster.callers.length;
    try {
      const who = await ask("identify", { caller: name });
      roster.add({ ...who, name, label: field("label").trim() || `Caller ${index + 1}` });
    } catch (error) {
      return setFault(faultOf(error));
    }
    form.reset();
    dialog.current?.close();
    onAdded(index);
  }

  return (
    <>
      <button type="button" onClick={() => dialog.current?.showModal()}>
        Add a caller
      </button>
      <dialog ref={dialog} aria-label="Add a caller" onClose={() => setFault(undefined)}>
        <form onSubmit={add} autocomplete="off" spellcheck={false}>
          <h2>Add a caller</h2>
          {roster.takesTokens && <Choice label="How" options={WAYS} chosen={way} onChoose={setWay} />}
          {isTyped ? (
            <>
              <label>
                Actor, as JSON
                <input class="mono" name="actor" placeholder='{"id": 2, "role": "member"}' />
              </label>
              <label>
                Tenant
                <input name="tenant" placeholder="Optional" />
              </label>
              <label>
                Context, as JSON
                <input class="mono" name="context" placeholder="Optional" />
              </label>
            </>
          ) : (
            <label key="token">
              JWT or API key
              <input type="password" name="token" required />
            </label>
          )}
          <label>
            Name on this page
            <input name="label" placeholder="Optional" />
          </label>
          {fault && <Notice tone="bad" text={fault} />}
          <div class="tools">
            <button type="button" onClick={() => dialog.current?.close()}>
              Cancel
            </button>
            <button type="submit" class="primary">
              Add
            </button>
          </div>
        </form>
      </dialog>
    </>
  );
}
