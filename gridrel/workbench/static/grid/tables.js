// What the page says about a grid's tables. One that is not named here is offered all the same.

export const HINTS = {
  failures: "Name an element by its index or its name, and give a probability, or a failure rate and repair hours. A row with neither index nor name is for all the others of its kind.",
  ccf: "A row for each group that can fail together. Write its members as line:0 line:1.",
  protection: "Which scheme of this project protects which ends of branches. Clicks on the grid fill this in. A bus goes by its label on the grid, or by a key such as bus:4.",
  switches: "Name a switch by its index or its name. A row that names none is for all switches of its type, or else for all. The types are CB, fuse, LBS, LS and DS.",
  customers: "Name a load by its index or its name. Its sector chooses its damage function.",
  damage: "The cost per kW of an interruption, by sector and duration. Straight lines join the points.",
  candidates: "What might be built, with its cost. A row with no location stands for every sensible one. In an investment plan, a click on the grid adds a row. An interruption study uses the switches and ties, with the option Devices or Budget.",
  ratings: "The emergency and short-term ratings of branches.",
  maintenance: "A row for each planned outage of an element: in weeks, in hours of the year or by dates.",
  weather: "The mean lengths of normal and adverse weather, and the elements that fail more often in adverse weather.",
  derating: "A row for each state in which a unit has only a part of its capacity.",
  load_profile: "A column headed “factor”, with a factor on all demand for each hour.",
  profiles: "A column in MW for each load or unit that varies, headed load:0, sgen:3 or by its name. Rows are hours, unless a column “time” says otherwise.",
};

// The tables that can be given a row for each element. Where `element` is set, a row need not name it.
export const LISTS = {
  failures: { title: "List every element", of: ({ buses, branches, sources }) => [...buses, ...branches, ...sources] },
  switches: { title: "List every switch", element: "switch", of: ({ switches }) => switches },
  customers: { title: "List every load", element: "load", of: ({ loads }) => loads },
};
