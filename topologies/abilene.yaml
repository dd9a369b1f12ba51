# A real backbone, with 20 flows that all move. Try draining its links one by one.
# Made by: hitless import topozoo/Abilene --capacity 20 --flows 20 --seed 1
# The topology is from the Internet Topology Zoo (Knight, Nguyen, Falkner, Bowden and Roughan,
# 2011; CC BY 4.0), by way of topohub.
switches:
  New York: {position: [-74.01, 40.71]}
  Chicago: {position: [-87.65, 41.85]}
  Washington DC: {position: [-77.04, 38.9]}
  Seattle: {position: [-122.33, 47.61]}
  Sunnyvale: {position: [-122.04, 37.37]}
  Los Angeles: {position: [-118.24, 34.05]}
  Denver: {position: [-104.98, 39.74]}
  Kansas City: {position: [-94.63, 39.11]}
  Houston: {position: [-95.36, 29.76]}
  Atlanta: {position: [-84.39, 33.75]}
  Indianapolis: {position: [-86.16, 39.77]}
links:
  - {ends: [New York, Chicago], capacity: 20}
  - {ends: [New York, Washington DC], capacity: 20}
  - {ends: [Chicago, Indianapolis], capacity: 20}
  - {ends: [Washington DC, Atlanta], capacity: 20}
  - {ends: [Seattle, Sunnyvale], capacity: 20}
  - {ends: [Seattle, Denver], capacity: 20}
  - {ends: [Sunnyvale, Los Angeles], capacity: 20}
  - {ends: [Sunnyvale, Denver], capacity: 20}
  - {ends: [Los Angeles, Houston], capacity: 20}
  - {ends: [Denver, Kansas City], capacity: 20}
  - {ends: [Kansas City, Houston], capacity: 20}
  - {ends: [Kansas City, Indianapolis], capacity: 20}
  - {ends: [Houston, Atlanta], capacity: 20}
  - {ends: [Atlanta, Indianapolis], capacity: 20}
flows:
  f1: {demand: 1.7, path: [Chicago, Indianapolis]}
  f2: {demand: 1.6, path: [New York, Washington DC]}
  f3: {demand: 3.2, path: [Houston, Atlanta, Indianapolis, Chicago]}
  f4: {demand: 2.7, path: [Los Angeles, Houston, Atlanta, Washington DC]}
  f5: {demand: 3.1, path: [Atlanta, Washington DC, New York]}
  f6: {demand: 2.1, path: [Houston, Los Angeles, Sunnyvale]}
  f7: {demand: 4.1, path: [Kansas City, Houston, Atlanta]}
  f8: {demand: 1.3, path: [Washington DC, Atlanta, Houston, Kansas City, Denver, Seattle]}
  f9: {demand: 1.3, path: [Los Angeles, Houston]}
  f10: {demand: 4.1, path: [Atlanta, Houston, Kansas City, Denver, Seattle]}
  f11: {demand: 1.9, path: [New York, Washington DC]}
  f12: {demand: 2.9, path: [Kansas City, Houston]}
  f13: {demand: 3.3, path: [New York, Chicago, Indianapolis]}
  f14: {demand: 4, path: [Los Angeles, Sunnyvale, Seattle]}
  f15: {demand: 4, path: [Chicago, Indianapolis, Kansas City, Denver]}
  f16: {demand: 3.1, path: [Indianapolis, Chicago]}
  f17: {demand: 3.5, path: [Seattle, Sunnyvale, Los Angeles]}
  f18: {demand: 2.8, path: [Washington DC, Atlanta, Houston]}
  f19: {demand: 2.2, path: [Sunnyvale, Denver, Kansas City, Indianapolis, Chicago, New York]}
  f20: {demand: 3.8, path: [Seattle, Sunnyvale, Los Angeles]}
reroute:
  f1: [Chicago, New York, Washington DC, Atlanta, Indianapolis]
  f2: [New York, Chicago, Indianapolis, Atlanta, Washington DC]
  f3: [Houston, Kansas City, Indianapolis, Chicago]
  f4: [Los Angeles, Houston, Atlanta, Indianapolis, Chicago, New York, Washington DC]
  f5: [Atlanta, Indianapolis, Chicago, New York]
  f6: [Houston, Kansas City, Denver, Sunnyvale]
  f7: [Kansas City, Indianapolis, Atlanta]
  f8: [Washington DC, Atlanta, Indianapolis, Kansas City, Denver, Seattle]
  f9: [Los Angeles, Sunnyvale, Denver, Kansas City, Houston]
  f10: [Atlanta, Houston, Los Angeles, Sunnyvale, Seattle]
  f11: [New York, Chicago, Indianapolis, Atlanta, Washington DC]
  f12: [Kansas City, Indianapolis, Atlanta, Houston]
  f13: [New York, Washington DC, Atlanta, Indianapolis]
  f14: [Los Angeles, Houston, Kansas City, Denver, Seattle]
  f15: [Chicago, Indianapolis, Kansas City, Houston, Los Angeles, Sunnyvale, Denver]
  f16: [Indianapolis, Atlanta, Washington DC, New York, Chicago]
  f17: [Seattle, Denver, Kansas City, Houston, Los Angeles]
  f18: [Washington DC, Atlanta, Indianapolis, Kansas City, Houston]
  f19: [Sunnyvale, Los Angeles, Houston, Atlanta, Washington DC, New York]
  f20: [Seattle, Denver, Kansas City, Houston, Los Angeles]
