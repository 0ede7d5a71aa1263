// The plant that the browser tests look at.

import { TOKENS } from "./harness.js";

export const MARKUP = `<img src=x onerror="alert(1)"></h1><script>alert(2)</script> &amp; Co`;

/** The plain simulator has addresses 0 to 99, so it refuses `missing`. */
const MAP = `name,table,address,type,scale,unit,access,min,max
level,holding,0,u16,0.1,m,rw,,
limit,holding,1,u16,0.1,°C,rw,0,80
total,holding,4,u64,,,rw,,
pressure,holding,8,u16,,bar,rw,,
valve,coil,0,bool,,,rw,,
missing,holding,200,u16,,,rw,,
`;

/** A tank that takes writes at once, and a motor relay with its commands. Returns the tank's simulator. */
export async function runPlant(site) {
  const [tank, relay] = [await site.simulate("modbus", "yard"), await site.simulate("mps3000", "motors")];
  site.write("tank.csv", MAP);
  await site.run(`${TOKENS}${tank.bus}${relay.bus}
[device.tank]
bus = "yard"
profile = "tank.csv"
address = 1
name = '${MARKUP}'
interval = "200ms"
writable = ["*"]
tag.pressure = { label = '${MARKUP}', high = 5000 }

[device.pump]
bus = "motors"
profile = "mps3000"
address = 1
name = "Feed pump"
writable = ["setting.*", "command.*", "command.start_a"]
`);
  await site.untilQuality("tank/level", "good");
  return tank;
}
