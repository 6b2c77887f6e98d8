"""Add to an XML file the elements that its schema requires and it lacks, with values that mean nothing."""

from lxml import etree

_TIME = "2026-01-01T00:00:00"
_PATTERNED = {
    "bool": "false",
    "timeType": f"{_TIME}.000000",
    "File_Name_Type": "bio_simulated_orb",
    "Mission_Type": "BIOMASS",
    "File_Class_Type": "OPER",
    "File_Type_Type": "AUX_ORB___",
    "File_Version_Type": "0001",
    **{f"{scale}_Date_Time_Type": f"{scale}={_TIME}" for scale in ("TAI", "UTC", "UT1")},
}


class Filler:
    """Never changes, moves or removes what is there, so a fault in that still fails validation."""

    def __init__(self, folder, schemas):
        roots = [etree.parse(str(folder / name)).getroot() for name in schemas]
        self.schema = etree.XMLSchema(file=str(folder / schemas[0]))
        self.root = roots[0].find("{*}element")
        self.types = {each.get("name"): each for root in roots for each in root.iterfind("{*}*[@name]")}

    def fill(self, element, declared):
        kind = self.types.get(declared.get("type"), declared)
        for attribute in kind.iterfind(".//{*}attribute[@use='required']"):
            if not element.text and attribute.get("name") not in element.attrib:
                element.set(attribute.get("name"), attribute.get("fixed") or self.value(attribute))
        children, place = kind.findall(".//{*}sequence/{*}element"), 0
        for child in children:
            present = element.findall(child.get("name"))
            for _ in range(int(child.get("minOccurs", 1)) - len(present)):
                element.insert(place, etree.Element(child.get("name")))
            for each in element.findall(child.get("name")):
                self.fill(each, child)
                place += 1
        if not children and not element.text:
            element.text = self.value(declared)

    def value(self, declared):
        name = declared.get("type") or declared.get("base")
        kind = self.types.get(name, declared)
        if name in _PATTERNED:
            return _PATTERNED[name]
        if (choice := kind.find(".//{*}enumeration")) is not None:
            return choice.get("value")
        base = kind.find(".//*[@base]")
        return "1" if base is None else self.value(base)
