import { formatList, truncate } from "../../base/suggest.js";
import { luaLiteral } from "../../catalog/examples.js";
import { ACTIONS } from "../config.js";
import type { CallerAccess } from "../rules/access.js";
import { type Field, isPossible, type Relation, type Resource } from "../schema/model.js";
import { hidesOriginal } from "../schema/naming.js";
import type { ValueType } from "../schema/tables.js";

/** If the overview would be longer than this, it lists only the tables' names. */
const MAX_PAGE_LENGTH = 24_000;
const MAX_NAMES_LENGTH = 12_000;

const SIGNS = { "*": "key", "?": "may be nil", "→": "relationship" };

const brief = (text: string | undefined) => truncate((text ?? "").replace(/\s+/g, " ").trim(), 200);

function typeText(type: ValueType): string {
  if (type.values?.length) return formatList(type.values.map(luaLiteral)).replaceAll('", "', '"|"');
  if (type.element) return `${typeText(type.element)}[]`;
  return type.type === "other" ? (type.native?.replace(/^.*\.|"/g, "") ?? "text") : type.type;
}

/** Writes the summary of one caller's tables, with one line for each. */
export class Overview {
  constructor(
    private readonly source: string,
    private readonly access: CallerAccess,
    private readonly resources: Resource[],
  ) {}

  /** `canSelect` says whether the caller has the source's `select`. With `isComplete`, nothing is left out. */
  text(canSelect: boolean, isComplete: boolean): string | undefined {
    const { source, access } = this;
    const shown = this.resources
      .map((resource) => ({ resource, actions: this.actionsOf(resource) }))
      .filter(({ actions }) => actions);
    const counts = new Map<string, number>();
    for (const { actions } of shown) counts.set(actions, (counts.get(actions) ?? 0) + 1);
    const [usual] = [...counts].sort((a, b) => b[1] - a[1])[0] ?? [];
    if (!usual) return undefined;
    const select = canSelect ? ` \`${source}.select(sql)\` queries them.` : "";
    const lead = `${access.dialect.name}. Tables have ${usual}.${select}`;
    const lines: string[] = [];
    let room = isComplete ? Infinity : MAX_PAGE_LENGTH;
    for (const { resource, actions } of shown) {
      room -= lines[lines.push(this.line(resource, actions === usual ? "" : actions)) - 1]?.length ?? 0;
      if (room < 0) return `${lead}\n\n${this.names(shown.map((each) => each.resource.name))}`;
    }
    const body = lines.join("\n");
    const legend = Object.entries(SIGNS).flatMap(([sign, meaning]) =>
      body.includes(sign) ? `\`${sign}\` ${meaning}` : [],
    );
    return `${lead}${legend.length ? ` ${legend.join(", ")}.` : ""}\n\n${body}`;
  }

  private actionsOf(resource: Resource): string {
    const { access } = this;
    return ACTIONS.filter(
      (action) => resource.rules[action] && isPossible(resource, action) && access.may(resource, action),
    ).join(", ");
  }

  private names(names: string[]): string {
    const all = names.join(", ");
    const kept = all.length > MAX_NAMES_LENGTH ? all.slice(0, all.lastIndexOf(", ", MAX_NAMES_LENGTH)) : all;
    const rest =
      kept === all ? "" : `, and ${names.length - kept.split(", ").length} more, which search and list-callables find`;
    return `There are ${names.length} tables. For their fields, give get-docs several names at once, each as \`${this.source}.${names[0]}\`.\n\n${kept}${rest}.`;
  }

  private line(resource: Resource, actions: string): string {
    const { access } = this;
    const fields = [...access.fields(resource).values()].map((field) => this.field(resource, field));
    const relations = [...access.relations(resource).values()].map((relation) => this.relation(resource, relation));
    const about = resource.description ? ` — ${brief(resource.description)}` : "";
    return `- ${resource.name}${actions && ` (${actions})`}: ${fields.join(", ")}${relations.length ? ` → ${relations.join(", ")}` : ""}${about}`;
  }

  private field(resource: Resource, field: Field): string {
    const { name, column } = field;
    const isKey = resource.key.includes(field);
    const mayBeNil = column.nullable || !this.access.isUnmasked(resource, field);
    const notes = [
      hidesOriginal(field) && JSON.stringify(column.name),
      column.description && brief(column.description),
    ];
    const about = notes.some(Boolean) ? ` (${notes.filter(Boolean).join(", ")})` : "";
    return `${name}${isKey ? "*" : ""} ${typeText(column)}${mayBeNil && !isKey ? "?" : ""}${about}`;
  }

  /** Describes a relationship, leaving out the target and the linking fields where its name implies them. */
  private relation(resource: Resource, { name, target, many, local, remote }: Relation): string {
    const by = (many ? remote : local).map((field) => field.name).join("+");
    const isPlain = many
      ? target !== resource && (by === `${resource.name}_id` || name.startsWith(target.name.slice(0, -1)))
      : by === `${name}_id`;
    const isNamedForIt = many
      ? name.startsWith(target.name.slice(0, -1)) && name.length - target.name.length < 3
      : name === target.name;
    const detail = [!isNamedForIt && target.name, !isPlain && `by ${by}`].filter(Boolean).join(" ");
    return `${name}${many ? "[]" : ""}${detail && ` (${detail})`}`;
  }
}
