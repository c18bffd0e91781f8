// The CodeMirror editor. Nothing else in the page knows its API, but for hints.js.

import * as cm from "./codemirror.js";
import { hints } from "./hints.js";

const LABELS = {
  id: "text",
  "aria-label": "The problem, in YAML, JSON or TOML",
  "aria-describedby": "explanation verdict",
};

/** A new line keeps the indentation of the one above, and goes in after a key that has no value. */
function indentation(context, position) {
  const above = context.lineAt(position, -1).text.replace(/\s+#.*/, "");
  return above.match(/^ *(- )?/)[0].length + (above.trimEnd().endsWith(":") ? 2 : 0);
}

export class Code {
  /** `onType` is called after each change that the user makes. */
  constructor(parent, onType) {
    this.extensions = [
      cm.lineNumbers(),
      cm.history(),
      cm.bracketMatching(),
      cm.yamlLanguage,
      cm.syntaxHighlighting(cm.classHighlighter),
      cm.indentService.of(indentation),
      cm.tooltips({ position: "fixed" }),
      cm.EditorView.lineWrapping,
      cm.EditorView.contentAttributes.of(LABELS),
      // Tab is left to the browser, so that the keyboard can leave. Ctrl+Enter is the page's, and runs the problem.
      cm.keymap.of([
        { key: "Mod-Enter", run: () => true },
        ...cm.defaultKeymap,
        ...cm.historyKeymap,
        ...cm.searchKeymap,
      ]),
      cm.EditorView.updateListener.of((update) => update.docChanged && onType()),
      // A file that is dropped here is opened by the page, and not pasted in.
      cm.EditorView.domEventHandlers({ drop: (event) => event.dataTransfer.files.length > 0 }),
      hints,
    ];
    this.view = new cm.EditorView({ parent });
  }

  get text() {
    return this.view.state.doc.toString();
  }

  /** Another text, with a history of its own. */
  set text(doc) {
    this.view.setState(cm.EditorState.create({ doc, extensions: this.extensions }));
    this.view.dispatch({ effects: cm.EditorView.scrollIntoView(0, { y: "nearest" }) });
  }

  line(number) {
    const { doc } = this.view.state;
    return doc.line(Math.min(number, doc.lines));
  }

  /** Underline each {line, message}. */
  mark(faults) {
    const marks = faults.map(({ line, message }) => {
      const { from, to, text } = this.line(line);
      return { from: Math.min(from + text.search(/\S|$/), to), to, message, severity: "error" };
    });
    this.view.dispatch(cm.setDiagnostics(this.view.state, marks));
    this.view.contentDOM.ariaInvalid = String(faults.length > 0);
  }

  goTo(line) {
    const anchor = this.line(line).to;
    this.view.dispatch({ selection: { anchor }, scrollIntoView: true });
    this.view.focus();
  }
}
