import { autocompletion, type CompletionContext, closeBrackets } from "@codemirror/autocomplete";
import { defaultKeymap, history, historyKeymap } from "@codemirror/commands";
import { bracketMatching, StreamLanguage, syntaxHighlighting } from "@codemirror/language";
import { lua } from "@codemirror/legacy-modes/mode/lua";
import { StateEffect, StateField } from "@codemirror/state";
import {
  Decoration,
  type DecorationSet,
  EditorView,
  highlightSpecialChars,
  keymap,
  lineNumbers,
  placeholder,
} from "@codemirror/view";
import { classHighlighter } from "@lezer/highlight";
import type { Answer } from "../client.js";

export interface Editor {
  text(): string;
  /** It can be undone like typing. */
  replace(text: string): void;
  markLine(line: number | undefined): void;
}

interface Hooks {
  run(): void;
  namesIn(namespace: string): Promise<Answer<"names">>;
}

const marking = StateEffect.define<number | undefined>();
const faultyLine = Decoration.line({ class: "faulty-line" });

const marks = StateField.define<DecorationSet>({
  create: () => Decoration.none,
  update(current, { effects, docChanged, newDoc }) {
    const effect = effects.find((each) => each.is(marking));
    if (!effect) return docChanged ? Decoration.none : current;
    return effect.value
      ? Decoration.set(faultyLine.range(newDoc.line(Math.min(effect.value, newDoc.lines)).from))
      : Decoration.none;
  },
  provide: (field) => EditorView.decorations.from(field),
});

async function complete(context: CompletionContext, hooks: Hooks) {
  const path = context.matchBefore(/[A-Za-z_]\w*(\.\w*)*/)?.text ?? "";
  if (!path && !context.explicit) return null;
  const dot = path.lastIndexOf(".");
  const names = await hooks.namesIn(path.slice(0, Math.max(0, dot))).catch(() => []);
  return {
    from: context.pos - (path.length - dot - 1),
    options: names.map(({ name, signature, summary }) => ({
      label: name,
      detail: signature,
      info: summary || undefined,
    })),
    validFor: /^\w*$/,
  };
}

/** Tab is left alone, so that the keyboard can leave the editor. */
export function openEditor(parent: HTMLElement, doc: string, hooks: Hooks): Editor {
  const run = () => {
    hooks.run();
    return true;
  };
  const view = new EditorView({
    parent,
    doc,
    extensions: [
      EditorView.cspNonce.of(document.querySelector("script")?.nonce ?? ""),
      EditorView.lineWrapping,
      EditorView.contentAttributes.of({ "aria-label": "Script" }),
      keymap.of([{ key: "Mod-Enter", run }, ...defaultKeymap, ...historyKeymap]),
      StreamLanguage.define(lua),
      syntaxHighlighting(classHighlighter),
      autocompletion({ override: [(context) => complete(context, hooks)], icons: false }),
      placeholder("Write Lua here. Ctrl+Space lists what this caller can call."),
      lineNumbers(),
      highlightSpecialChars(),
      history(),
      bracketMatching(),
      closeBrackets(),
      marks,
    ],
  });
  return {
    text: () => view.state.doc.toString(),
    replace(text) {
      view.dispatch({ changes: { from: 0, to: view.state.doc.length, insert: text } });
      view.focus();
    },
    markLine(line) {
      const { doc: text } = view.state;
      const scrolling = line ? [EditorView.scrollIntoView(text.line(Math.min(line, text.lines)).from)] : [];
      view.dispatch({ effects: [marking.of(line), ...scrolling] });
    },
  };
}
