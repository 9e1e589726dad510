import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { build } from "esbuild";

/** Puts a module and the packages that it imports in one file, with those packages' licences beside it. */
export async function bundle(entry, outfile, platform) {
  const options = { bundle: true, minify: true, format: "esm", charset: "utf8", metafile: true };
  const { metafile } = await build({ ...options, entryPoints: [entry], outfile, platform });
  const folders = new Set(
    Object.keys(metafile.inputs).flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []),
  );
  const licences = [...folders].map((folder) => {
    const file = readdirSync(folder).find((name) => /^licen[cs]e/i.test(name));
    return `${folder.replace(/^.*node_modules\//, "")}\n\n${readFileSync(`${folder}/${file}`, "utf8")}`;
  });
  if (licences.length) writeFileSync(`${outfile}.LICENSES.txt`, licences.join("\n\n"));
}
