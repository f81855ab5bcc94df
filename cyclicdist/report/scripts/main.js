if (data.guides) showGuides(data.guides);
if (data.responses) showResponses(data.responses);
if (data.network) showNetwork(data.network);
byId("tuning").append(...data.tuning.filter((curve) => curve.tried.length).map(tuningCurve));
