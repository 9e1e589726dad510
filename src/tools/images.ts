// Finds the images in a script's result, so that they are sent as image content.

import { isRecord } from "../base/json.js";

export interface Image {
  type: "image";
  data: string;
  mimeType: string;
}

const MAX_IMAGES = 20;
/** The maximum length in base64, for one image and for all in an answer. */
const [LARGEST, MAX_IN_ALL] = [5_000_000, 20_000_000];
const MAX_SIDE_LENGTH = 8000;

function jpegSides(bytes: Buffer): number[] {
  for (let at = 2; at + 9 <= bytes.length && bytes[at] === 0xff; at += 2 + bytes.readUInt16BE(at + 2))
    if ([0xc0, 0xc1, 0xc2].includes(bytes[at + 1] ?? 0))
      return [bytes.readUInt16BE(at + 5), bytes.readUInt16BE(at + 7)];
  return [];
}

const FORMATS: Record<string, { start: RegExp; sides?(bytes: Buffer): number[] }> = {
  "image/png": {
    start: /^89504e470d0a1a0a/,
    sides: (bytes) =>
      bytes.length >= 24 && bytes.toString("latin1", 12, 16) === "IHDR"
        ? [bytes.readUInt32BE(16), bytes.readUInt32BE(20)]
        : [],
  },
  "image/jpeg": { start: /^ffd8ff/, sides: jpegSides },
  "image/gif": { start: /^474946383[79]61.{8}/, sides: (bytes) => [bytes.readUInt16LE(6), bytes.readUInt16LE(8)] },
  "image/webp": { start: /^52494646.{8}57454250/ },
};

export const isImage = (value: unknown): value is Image =>
  isRecord(value) &&
  value.type === "image" &&
  typeof value.data === "string" &&
  /^image\//.test(String(value.mimeType));

/** The images of one answer. */
export class ImageCollector {
  readonly images: Image[] = [];
  private size = 0;

  /** Adds an image, and returns the placeholder text for it. */
  add({ data, mimeType }: Image): string {
    const fault = this.faultOf(data, mimeType);
    if (fault) return `(${Math.floor((data.length * 3) / 4)} bytes, not shown as an image: ${fault})`;
    this.size += data.length;
    return `(image ${this.images.push({ type: "image", data, mimeType })} of this answer)`;
  }

  private faultOf(data: string, mimeType: string): string | undefined {
    const format = FORMATS[mimeType];
    if (!format) return "clients take only PNG, JPEG, GIF and WebP";
    if (data.length > LARGEST) return "it is too large";
    if (this.images.length >= MAX_IMAGES || this.size + data.length > MAX_IN_ALL) return "the answer has too many";
    const bytes = Buffer.from(data, "base64");
    if (bytes.toString("base64") !== data || !format.start.test(bytes.toString("hex", 0, 12)))
      return `it is no ${mimeType} in base64`;
    return format.sides?.(bytes).some((side) => side > MAX_SIDE_LENGTH)
      ? `a side has over ${MAX_SIDE_LENGTH} pixels`
      : undefined;
  }
}
